"""Checks for the slips that text columns hide. They look at distinct values only."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from sparseglmm.errors import DataError, DataWarning, warn

_NUMBER = re.compile(r"\s*[+-]?(\d[\d,.]*|[.,]\d+)([eE][+-]?\d+)?\s*%?\s*")
_CLEAN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_MISSING_MARKS = {"", ".", "..", "-", "?", "*", "na", "n/a", "#n/a", "nan", "null", "<na>"}
_FEW_LEVELS = 12  # up to here, digits held as text may well be meant as labels


def show(value: Any) -> str:
    """Write a value or a row label as the user would type it."""
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    if isinstance(value, float | np.floating):
        return f"{value:.15g}"
    return repr(str(value)) if isinstance(value, str) else str(value)


def listing(values: Iterable[Any], limit: int = 6) -> str:
    first = [show(value) for value in islice(values, limit + 1)]
    return ", ".join(first[:limit]) + (", ..." if len(first) > limit else "")


def _texts(levels: pd.Index) -> list[str]:
    if levels.dtype.kind in "biufmM":
        return []
    return [level for level in levels.tolist() if isinstance(level, str)]


def _clashes(texts: list[str], key: Callable[[str], str]) -> str:
    if len(set(map(key, texts))) == len(texts):
        return ""
    alike = defaultdict(list)
    for text in texts:
        alike[key(text)].append(text)
    clashes = (" and ".join(map(show, group)) for group in alike.values() if len(group) > 1)
    return "; ".join(islice(clashes, 4))


def check_labels(name: str, levels: pd.Index) -> None:
    """Refuse blank labels and labels split by spaces; warn of labels split by case."""
    texts = _texts(levels)
    if not all(map(str.strip, texts)):
        blank = listing(text for text in texts if not text.strip())
        raise DataError(
            f"'{name}' has blank labels ({blank}). Set them to missing, or give them a name."
        )
    if clashes := _clashes(texts, str.strip):
        raise DataError(
            f"'{name}' has labels that differ only by outer spaces: {clashes}. "
            "Remove the spaces with .str.strip()."
        )
    if 0 < len(texts) < len(levels):
        others = {show(level) for level in levels if not isinstance(level, str)}
        if twice := [text for text in texts if text.strip() in others]:
            raise DataError(f"'{name}' holds {listing(twice)} both as text and as a number.")
    # Only a warning: genotypes such as AA, Aa and aa are different levels.
    if clashes := _clashes(texts, lambda text: text.strip().casefold()):
        warn(
            f"'{name}' has labels that differ only by case, and are kept apart: {clashes}.",
            DataWarning,
        )


def mixes_numbers_and_text(levels: pd.Index) -> bool:
    """Whether only some numbers have a value label, as 99 = "Refused" in a Stata file."""
    return 0 < len(_texts(levels)) < len(levels)


def check_not_numbers(name: str, levels: pd.Index) -> None:
    """Stop a column of numbers held as text from silently becoming a factor."""
    texts = [str(level) for level in levels.tolist()]
    words = [text for text in texts if not _NUMBER.fullmatch(text)]
    numbers = len(texts) - len(words)
    only_numbers = numbers > 0 and all(word.strip().lower() in _MISSING_MARKS for word in words)
    if not only_numbers and (numbers <= _FEW_LEVELS or numbers < len(words)):
        if numbers and mixes_numbers_and_text(levels):
            warn(
                f"'{name}' holds numbers beside the text {listing(_texts(levels))}, and is treated "
                f"as a factor. Write C({name}) if that is meant. If the text marks missing values, "
                'convert it with pd.to_numeric(errors="coerce").',
                DataWarning,
            )
        return
    advice = f"Convert it with pd.to_numeric, or write C({name}) if the values are labels."
    if mixes_numbers_and_text(levels):
        raise DataError(
            f"'{name}' holds numbers, and the text {listing(_texts(levels))} in place of others. "
            f'Convert it with pd.to_numeric(errors="coerce") if those are missing values, or '
            f"write C({name}) if all the values are labels."
        )
    odd = [text for text in texts if not _CLEAN_NUMBER.fullmatch(text)]
    if odd:
        raise DataError(f"'{name}' holds numbers as text, among them {listing(odd)}. {advice}")
    message = f"'{name}' holds numbers as text ({listing(texts)})"
    if len(texts) > _FEW_LEVELS:
        raise DataError(f"{message}, which would make a factor of {len(texts):,} levels. {advice}")
    warn(f"{message} and is treated as a factor. {advice}", DataWarning)
