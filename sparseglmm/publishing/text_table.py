"""maketables escapes its labels in every format but LaTeX. This table does so there too."""

import copy
import os
from typing import Any

import pandas as pd

try:
    from maketables import ETable
except ImportError as error:
    raise ImportError(
        "sg.table needs the tables extra of sparseglmm: pip install maketables"
    ) from error

_LATEX = str.maketrans(
    {
        **{character: "\\" + character for character in "&%$#_{}"},
        # After a line break LaTeX would read a bracket as the start of a length.
        "[": "{[}",
        "]": "{]}",
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


def _escaped(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    # A star there would be taken as part of the line break.
    lines = [line.translate(_LATEX) for line in value.split("\n")]
    return "\n".join("{}" * line.lstrip().startswith("*") + line for line in lines)


def _escaped_labels(labels: pd.Index) -> pd.Index:
    return labels.map(
        lambda label: tuple(map(_escaped, label)) if labels.nlevels > 1 else _escaped(label)
    )


class TextTable(ETable):
    """An ``ETable`` whose labels, caption and notes are text and never markup."""

    df: pd.DataFrame

    def save(
        self, type: str = "tex", file_name: Any = None, *arguments: Any, **options: Any
    ) -> Any:
        """As ``ETable.save``, which by itself refuses a file name that has no folder."""
        if file_name is not None and self.default_paths.get(type) is None:
            file_name = os.path.abspath(file_name)
        return super().save(type, file_name, *arguments, **options)

    def _output_tex(self, *arguments: Any, **options: Any) -> str:
        safe = copy.copy(self)
        safe.df = self.df.astype(object).map(_escaped)
        safe.df.index, safe.df.columns = map(_escaped_labels, self.df.axes)
        safe.caption, safe.notes = _escaped(self.caption), _escaped(self.notes)
        return ETable._output_tex(safe, *arguments, **options)
