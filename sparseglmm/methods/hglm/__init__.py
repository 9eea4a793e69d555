"""Hierarchical GLMs, by h-likelihood."""
