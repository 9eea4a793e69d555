"""Population-averaged models, by generalized estimating equations."""
