"""PQL, MQL and GAR, which solve the equations of a working linear model."""
