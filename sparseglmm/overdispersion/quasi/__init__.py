"""Models of a mean and a variance alone."""
