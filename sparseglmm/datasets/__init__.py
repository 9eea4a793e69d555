"""Small published tables, for examples and for checking estimates against the literature."""

from importlib import resources

import pandas as pd

from sparseglmm._keywords import checked
from sparseglmm.datasets._catalogue import CATALOGUE
from sparseglmm.errors import DataError

__all__ = ["load", "names"]


@checked
def names() -> list[str]:
    """Return the names that `load` accepts, in alphabetical order."""
    return sorted(CATALOGUE)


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
    if not isinstance(name, str) or name not in CATALOGUE:
        raise DataError(f"There is no data set named {name!r}. Choose from: {', '.join(names())}.")
    with (resources.files(__name__) / "tables" / f"{name}.csv").open("rb") as file:
        frame = pd.read_csv(file)
    frame.attrs.update(CATALOGUE[name]._asdict())
    return frame
