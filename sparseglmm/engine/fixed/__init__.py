"""The fixed effects of a wide model: products, curvature and refits without a dense X."""
