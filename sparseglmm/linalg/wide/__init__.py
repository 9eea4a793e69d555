"""Whitened model matrices whose factors stay codes, and their cross-products."""
