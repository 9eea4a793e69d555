"""Tests and models of extra variation in counts and proportions."""
