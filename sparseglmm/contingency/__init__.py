"""Tests of association in clustered tables."""
