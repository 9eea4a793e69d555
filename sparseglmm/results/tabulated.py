"""What a table of several fits shows of each, and the plug-in interface of maketables."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

#: Frames with some of the columns of `tidy`, for "submodels", "variances", "shares" and "fit".
Sections = dict[str, pd.DataFrame]

_COLUMNS = {"estimate": "b", "std_error": "se", "statistic": "t", "p_value": "p"}
_KEYS = {"nobs": "N", "llf": "ll", "aic": "aic", "bic": "bic"}
_RESTRICTED = {
    "llf (REML)": "Log-likelihood (REML)",
    "aic (REML)": "AIC (REML)",
    "bic (REML)": "BIC (REML)",
}
LIKELIHOOD_KEYS = ("ll", "aic", "bic", *_RESTRICTED.values())
#: Given on request only.
_OPTIONAL = ("bic", "BIC (REML)")


class Tabulated:
    """A column of a ``maketables.ETable``."""

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        raise NotImplementedError

    def _sections(self, alpha: float | None) -> Sections:
        """The rows below the coefficients, with limits unless `alpha` is None."""
        return {}

    def _response_name(self) -> str:
        """What heads the column."""
        return ""

    def _error_kind(self) -> str | None:
        """Where the standard errors come from."""
        return None

    @cached_property
    def _statistics(self) -> dict[str, Any]:
        return statistics(self._sections(None))

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        table = self.tidy().rename(columns={**_COLUMNS, "conf_low": "ci95l", "conf_high": "ci95u"})
        table[["ci90l", "ci90u"]] = self.tidy(0.1)[["conf_low", "conf_high"]]
        return table.set_axis(pd.Index(map(str, table.index), name="Coefficient"))

    def __maketables_stat__(self, key: str) -> Any:
        return self._error_kind() if key == "se_type" else self._statistics.get(key)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return [key for key in self._statistics if key not in _OPTIONAL]

    @property
    def __maketables_depvar__(self) -> str:
        return self._response_name()

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return {"vcov_type": self._error_kind(), "clustervar": None}


class TableColumn(Tabulated):
    """A result as a table is to show it, with nothing but the plug-in interface."""

    def __init__(
        self, result: Tabulated, exponentiate: bool, alpha: float, cells: dict[str, Any]
    ) -> None:
        self._result, self._exponentiate, self._statistics = result, exponentiate, cells
        self._limits = self.tidy(alpha)[["conf_low", "conf_high"]].to_numpy()

    def tidy(self, alpha: float = 0.05, *, exponentiate: bool = False) -> pd.DataFrame:
        return self._result.tidy(alpha, exponentiate=self._exponentiate)

    def _response_name(self) -> str:
        return self._result._response_name()

    def _error_kind(self) -> str | None:
        return self._result._error_kind()

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        low, high = self._limits.T
        return super().__maketables_coef_table__.assign(conf_low=low, conf_high=high)


def statistics(sections: Mapping[str, pd.DataFrame], digits: int = 3) -> dict[str, Any]:
    """Each row as one cell: a number, or an estimate over its standard error or its limits."""
    cells: dict[str, Any] = {}
    for section, frame in sections.items():
        for name, row in frame.iterrows():
            if section == "fit":
                key = _KEYS.get(name) or _RESTRICTED.get(name) or name[0].upper() + name[1:]
                is_count = name == "nobs" or name.startswith("groups")
                cells[key] = int(row["estimate"]) if is_count else f"{row['estimate']:,.1f}"
                continue
            cells[name] = f"{row['estimate']:.{digits}f}"
            if "conf_low" in row and not np.isnan(row["conf_low"]):
                cells[name] += f"\n[{row['conf_low']:.{digits}f}, {row['conf_high']:.{digits}f}]"
            elif "conf_low" not in row and not np.isnan(row["std_error"]):
                cells[name] += f"\n({row['std_error']:.{digits}f})"
    return cells


def submodel_rows(
    submodels: Mapping[str, Tabulated], shown: pd.Index, alpha: float | None
) -> pd.DataFrame:
    """The coefficients of the submodels, but for those that are `shown` among the variances."""
    tables = [
        submodel.tidy(alpha or 0.05).add_prefix(f"{name}: ", axis=0)
        for name, submodel in submodels.items()
        if name not in shown
    ]
    if not tables:
        return pd.DataFrame()
    return pd.concat(tables).drop(columns=["conf_low", "conf_high"] * (alpha is None))
