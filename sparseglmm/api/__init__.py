"""The public functions: check arguments, build, estimate, label."""
