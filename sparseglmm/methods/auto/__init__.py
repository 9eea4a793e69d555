"""The choice between Laplace, expectation propagation and quadrature."""
