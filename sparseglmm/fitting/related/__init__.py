"""Random effects whose levels or columns are related."""
