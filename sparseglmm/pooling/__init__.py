"""Rubin's rules over plausible values or imputations."""
