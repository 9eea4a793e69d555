"""Calibration, trimming and the making of replicate weights."""
