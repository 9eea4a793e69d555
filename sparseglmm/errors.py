"""The errors and warnings that sparseglmm raises."""

import os
import sys
import warnings

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "FileError",
    "FormulaError",
    "IdentificationWarning",
    "ModelError",
    "SeparationWarning",
    "SparseGLMMError",
    "SparseGLMMWarning",
    "TooLargeError",
]


class SparseGLMMError(ValueError):
    """Base class of every error about the user's input."""


class FormulaError(SparseGLMMError):
    """The formula cannot be read or evaluated."""


class DataError(SparseGLMMError):
    """The data do not suit the model."""


class ModelError(SparseGLMMError):
    """The arguments ask for a model or an output that does not exist."""


class FileError(SparseGLMMError):
    """A saved fit is damaged or too new, or its formula needs the user's consent or context."""


class TooLargeError(SparseGLMMError):
    """The computation would not fit in memory."""


class SparseGLMMWarning(UserWarning):
    """Base class of every warning."""


class DataWarning(SparseGLMMWarning):
    """Part of the data was left out, or looks wrong."""


class ConvergenceWarning(SparseGLMMWarning):
    """The fit stopped before it reached a maximum."""


class BoundaryWarning(SparseGLMMWarning):
    """An estimate lies on the edge of its range, so an output has no meaning."""


class IdentificationWarning(SparseGLMMWarning):
    """The data cannot tell some variances apart, or do not determine a family's parameter."""


class SeparationWarning(SparseGLMMWarning):
    """A coefficient has no finite estimate, or very nearly none."""


def warn(message: str, category: type[SparseGLMMWarning]) -> None:
    """Issue a warning that points at the caller's line, outside this package."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
