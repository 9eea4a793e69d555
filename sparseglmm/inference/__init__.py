"""The arithmetic of tests, intervals and sandwiches, on arrays."""
