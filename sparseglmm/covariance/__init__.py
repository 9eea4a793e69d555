"""From variance parameters to covariance factors and precisions, with derivatives."""
