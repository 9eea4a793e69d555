"""Linear mixed models, evaluated by the level from cross-products of the rows."""
