"""Standard errors corrected for clustering: `adjust_se` and `robust_se`."""
