"""Maximum likelihood by plain Gauss-Hermite quadrature, with the same nodes for every level."""

from sparseglmm.methods.quadrature.search import quadrature_method

METHOD = quadrature_method("ghq", adaptive=False)
