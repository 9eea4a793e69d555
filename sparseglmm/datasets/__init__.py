"""Small published data sets, for examples and for checking estimates against the literature."""

from pathlib import Path

import pandas as pd

from sparseglmm._keywords import checked
from sparseglmm.datasets._catalogue import CATALOGUE
from sparseglmm.errors import DataError

__all__ = ["load", "names", "path"]


@checked
def names() -> list[str]:
    """Return the names that `load` accepts, in alphabetical order."""
    return sorted(CATALOGUE)


@checked
def path(name: str) -> Path:
    """The file that holds a data set, for reading it as you would your own.

    Parameters
    ----------
    name : str
        One of `names()`. "nhanes" is a Stata file with labels, and the others are CSV files.

    Returns
    -------
    pathlib.Path
    """
    if not isinstance(name, str) or name not in CATALOGUE:
        raise DataError(f"There is no data set named {name!r}. Choose from: {', '.join(names())}.")
    return next((Path(__file__).parent / "tables").glob(f"{name}.*"))


@checked
def load(name: str) -> pd.DataFrame:
    """Load one of the tables that come with the package.

    Parameters
    ----------
    name : str
        One of `names()`.

    Returns
    -------
    pandas.DataFrame
        A new copy of the table. Its ``attrs`` hold a ``"description"``, the original
        ``"source"``, and the text that the numbers were ``"taken_from"``.

    Examples
    --------
    >>> load("orobanche").shape
    (21, 5)
    """
    file = path(name)
    frame = pd.read_stata(file) if file.suffix == ".dta" else pd.read_csv(file)
    frame.attrs.update(CATALOGUE[name]._asdict())
    return frame
