"""Estimation methods, one module each: arrays in, estimates out."""
