"""The estimation methods beyond Laplace's. Each exports `Method` records."""
