"""Proportional hazards, with or without frailties."""
