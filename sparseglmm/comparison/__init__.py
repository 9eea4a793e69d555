"""Tests of terms and between fits, and fits side by side."""
