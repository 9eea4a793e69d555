"""Assembly, factorisation, solves and selected inverses of sparse symmetric matrices."""
