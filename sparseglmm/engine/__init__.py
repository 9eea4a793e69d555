"""Models as arrays, and the search for their maximum likelihood."""
