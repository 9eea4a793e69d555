"""Means, proportions, totals, ratios and quantiles by domain."""
