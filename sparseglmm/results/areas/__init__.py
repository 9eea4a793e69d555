"""Small-area estimates: predictions averaged over a population."""
