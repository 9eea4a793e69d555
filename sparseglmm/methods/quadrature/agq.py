"""Maximum likelihood by adaptive Gauss-Hermite quadrature."""

from sparseglmm.methods.quadrature.search import quadrature_method

METHOD = quadrature_method("agq", adaptive=True)
