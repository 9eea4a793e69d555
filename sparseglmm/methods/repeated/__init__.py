"""Linear models whose errors are correlated within subjects: `residual=`."""
