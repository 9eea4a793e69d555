"""The iterative solver, for designs whose factor would be too large."""
