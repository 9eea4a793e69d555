"""From a formula and its arguments to a labelled fit."""
