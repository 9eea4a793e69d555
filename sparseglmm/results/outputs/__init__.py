"""What is computed from a fit on request: intervals, predictions, margins, residuals."""
