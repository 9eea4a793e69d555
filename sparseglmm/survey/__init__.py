"""Sampling designs, and the estimates and variances that follow them."""
