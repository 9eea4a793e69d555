"""The matched sets of new data."""

import numpy as np

from sparseglmm.design import NewDesign, build_design, code_response
from sparseglmm.design.formula import parse_formula, response_formula
from sparseglmm.errors import FormulaError
from sparseglmm.families.base import Observations
from sparseglmm.results.fitted import Fitted


def new_sets(fit: Fitted, new: NewDesign) -> Observations:
    """Each set's cases as the new data give them, or else one case per set.

    Without the strata column, all rows form one set.
    """
    sets = np.zeros(len(new.rows), np.int32) if new.strata is None else new.strata.codes
    y = np.zeros(len(sets))
    y[np.unique(sets, return_index=True)[1]] = 1.0
    assert fit.formula is not None
    rows = new.frame.iloc[new.rows]
    try:
        columns = list(parse_formula(fit.formula).response[0].columns(rows))
    except FormulaError:  # the response is not among the columns
        columns = []
    if not (columns and len(rows)) or rows[columns].isna().any(axis=None):
        return Observations(y, sets=sets)
    design = build_design(response_formula(fit.formula), rows)
    if not design.n_dropped:
        y = code_response(design, "binary").y
    return Observations(y, sets=sets)
