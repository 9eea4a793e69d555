"""Nonparametric maximum likelihood."""
