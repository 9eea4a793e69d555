"""Gauss-Hermite quadrature over nested random effects, adaptive or plain."""
