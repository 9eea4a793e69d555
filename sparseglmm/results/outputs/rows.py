"""The designs of the rows that a fit is asked about, on the user's scale."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from sparseglmm._types import Array
from sparseglmm.design.arrays import fixed_matrix, random_matrices, row_vector
from sparseglmm.design.spec import SideMatrix
from sparseglmm.engine.linear.errors import CorrelatedErrors
from sparseglmm.engine.model import AuxiliaryDesign, Model, grouped_design
from sparseglmm.errors import DataError, ModelError
from sparseglmm.families.base import Observations
from sparseglmm.results.fitted import Fitted
from sparseglmm.results.outputs.kriging import NewLocations, new_locations
from sparseglmm.results.outputs.matched import new_sets


@dataclass(frozen=True)
class Rows:
    """Fitted or new rows. The predictors are functions of the parameter vector x."""

    model: Model
    index: pd.Index
    #: The positions in `index` of the rows that follow; None if that is all of them.
    complete: Array | None
    #: With all columns, the collinear ones too.
    X: Array
    offset: Array | None
    #: For each term; a row of a new group has no entry.
    Z: Sequence[sparse.bsr_array]
    #: For each term, the (n, d) design, also of new groups; None for a fit from arrays.
    slopes: Sequence[Array] | None
    #: For each auxiliary predictor, with its kept columns on the user's scale.
    side: Sequence[AuxiliaryDesign]
    #: For new rows, only the sets and their numbers of cases mean anything.
    obs: Observations
    locations: Sequence[NewLocations] = ()
    #: By the term of each of `locations`, the share of each row's variance that Z leaves out.
    fresh: Mapping[int, Array] = field(default_factory=dict)

    def at(self, x: Array) -> "Rows":
        """With the weights that these parameters give to new locations."""
        Z, fresh = list(self.Z), {}
        for new in self.locations:
            Z[new.term], fresh[new.term] = new.design(self.model, x)
        return replace(self, Z=Z, fresh=fresh)

    def fixed_predictor(self, x: Array) -> Array:
        """X beta + offset, (N,)."""
        layout, whitening = self.model.layout, self.model.whitening
        beta = x[layout.beta].reshape(layout.beta_shape) @ whitening.transform.T
        eta = beta @ self.X.T
        return (eta if self.offset is None else eta + self.offset).ravel()

    def random_predictor(self, effects: Sequence[Array]) -> Array:
        """Z u, (N,), for one (levels, M * d) array per term."""
        eta = np.zeros((self.model.family.n_predictors, len(self.X)))
        for Z, term_effects in zip(self.Z, effects):
            for target, share in zip(eta, np.split(term_effects, len(eta), axis=1)):
                target += Z @ share.ravel()
        return eta.ravel()

    def effect_covariances(self, x: Array, *, new_groups_only: bool = False) -> Array:
        """The (n, M, M) covariance of each row's Z u over the population of groups."""
        model, size = self.model, self.model.family.n_predictors
        total = np.zeros((len(self.X), size, size))
        for position, Z in enumerate(self.Z):
            G = population_covariance(model, position, x)
            if self.slopes is None:
                if not new_groups_only:  # the columns of the user's Z are single effects
                    total += np.multiply.outer(Z.multiply(Z) @ np.ones(Z.shape[1]), G)
                continue
            z = self.slopes[position]
            if new_groups_only:
                fresh = self.fresh.get(position)
                z = z - Z.data[:, 0] if fresh is None else z * np.sqrt(fresh)[:, None]
            blocks = (z @ G.reshape(size, z.shape[1], -1)).reshape(size, len(z), size, z.shape[1])
            total += np.einsum("anbj,nj->nab", blocks, z)
        return total

    def auxiliary_predictors(self, x: Array) -> list[Array]:
        """The auxiliary predictors that go with `fixed_predictor`."""
        alpha = self.model.auxiliary_map @ x
        return [design.predictor(alpha) for design in self.side]


def population_covariance(model: Model, position: int, x: Array) -> Array:
    """The covariance of one term's effects, for the level of a row taken at random."""
    term, layout = model.terms[position], model.layout
    G = term.structure.covariance(x[layout.theta[position]], term.scaling)[0]
    if term.precision is None:
        return G
    variances = term.precision.variances_at(x[layout.rho[position]])
    return G if variances is None else G * variances[term.Z.indices].mean()


def has_nominal_effects(fit: Fitted) -> bool:
    """Whether some effects of an ordinal model lie in its thresholds, and not in X beta."""
    pairs = zip(fit.family.auxiliary_names, fit.model.auxiliary.designs)
    return any(name == "nominal" and design.matrix is not None for name, design in pairs)


def fitted_rows(fit: Fitted) -> Rows:
    """The rows that the model was fitted to."""
    model, design = fit.model, fit.labels.design
    return Rows(
        model=model,
        index=fit.labels.index,
        complete=None,
        X=model.X if design is None else design.fixed.values,
        offset=model.offset,
        Z=[term.Z for term in model.terms],
        slopes=None if design is None else [term.values for term in design.random],
        side=_side(fit, {} if design is None else design.side),
        obs=model.observations,
    )


def new_rows(
    fit: Fitted,
    data: Any,
    offset: Any = None,
    Z: Any = None,
    *,
    groups: bool = True,
    sets: bool = True,
) -> Rows:
    """New data in the fitted coding. Without `groups`, the grouping columns are not needed.

    Without `sets`, matched sets are not worked out.
    """
    design = fit.labels.design
    if data is None:
        raise ModelError("offset= and Z= describe new rows, so they need data as well.")
    if design is None:
        return _new_arrays(fit, data, offset, Z, groups)
    if Z is not None:
        raise ModelError("Z= applies only to a model from fit_arrays.")
    new = design.spec.apply(data, row_args={"offset": offset}, groups=groups)
    matrices = [
        grouped_design(
            np.maximum(term.factor.codes, 0),
            fitted.n_levels,
            term.values * (term.factor.codes >= 0)[:, None],
        )
        for term, fitted in zip(new.random, fit.model.terms)
    ]
    obs = Observations(np.zeros(len(new.rows)))
    if sets and fit.family.support.has_matched_sets:
        obs = new_sets(fit, new)
    return Rows(
        model=fit.model,
        index=new.index,
        complete=None if len(new.rows) == len(new.index) else new.rows,
        X=new.fixed.values,
        offset=new.offset,
        Z=matrices,
        slopes=[term.values for term in new.random],
        # The variances of correlated errors go with visits, which a new row need not name.
        side=[] if isinstance(fit.family, CorrelatedErrors) else _side(fit, new.side),
        obs=obs,
        locations=list(new_locations(fit.model, design.spec, new)) if groups else (),
    ).at(fit.x)


def _side(fit: Fitted, matrices: Mapping[str, SideMatrix]) -> list[AuxiliaryDesign]:
    described = zip(fit.family.auxiliary_names, fit.labels.auxiliary, fit.model.auxiliary.designs)
    return [
        design
        if design.matrix is None
        else design.with_columns(matrices[name].values[:, columns.kept], matrices[name].offset)
        for name, columns, design in described
    ]


def _new_arrays(fit: Fitted, X: Any, offset: Any, Z: Any, groups: bool) -> Rows:
    model, names, fixed = fit.model, fit.labels.fixed.names, fixed_matrix(X)
    n_rows = len(fixed.values)
    if len(fixed.names) != len(names) or (hasattr(X, "columns") and fixed.names != names):
        raise DataError(f"The new X must have the fitted columns, in order: {', '.join(names)}.")
    if model.offset is not None and offset is None:
        raise DataError("The model was fitted with an offset, so new rows need offset= too.")
    matrices = random_matrices(Z, n_rows)
    wanted = {term.group: len(term.levels) for term in fit.labels.terms} if groups else {}
    if not isinstance(Z, Mapping):
        matrices = dict(zip([*wanted, *matrices], matrices.values()))
    if {name: matrix.shape[1] for name, matrix in matrices.items()} != wanted:
        raise DataError(
            f"Z= must hold matrices with these numbers of columns: {wanted}. "
            'With effects="zero", leave it out.'
        )
    return Rows(
        model=model,
        index=X.index if isinstance(X, pd.DataFrame) else pd.RangeIndex(n_rows),
        complete=None,
        X=fixed.values,
        offset=row_vector(offset, "offset", n_rows),
        Z=[matrices[name] for name in wanted],
        slopes=None,
        side=_side(fit, {}),
        obs=Observations(np.zeros(n_rows)),
    )
