"""The design-based covariance of a fit's parameters, and of statistics that build on them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._groups import per_group
from sparseglmm._threads import row_chunks
from sparseglmm._types import Array
from sparseglmm.design import Design, Factor, is_nested
from sparseglmm.design.labels import listing
from sparseglmm.engine.estimate import Estimate, Settings
from sparseglmm.engine.model import Model
from sparseglmm.engine.problem import Problem
from sparseglmm.errors import ConvergenceWarning, warn
from sparseglmm.inference import sandwich
from sparseglmm.results.cautions import unequal_clusters
from sparseglmm.results.fitted import Sample
from sparseglmm.survey.refits import replicate_estimates
from sparseglmm.survey.stages import LaterStage
from sparseglmm.survey.strata import Strata
from sparseglmm.survey.units import model_factors
from sparseglmm.survey.variance import Linearisation, Replication, SampleDesign, Spread

#: Rows that are tried first, to show cheaply that a replicate can estimate everything.
_TRIAL_ROWS = 4096
#: With fewer effective PSUs than this, the design's degrees of freedom overstate the information.
_ENOUGH_PSUS = 30


class FitVariance(NamedTuple):
    """What a design says of a fit."""

    covariance: Array
    sampling: Sample
    notes: list[str]


@dataclass(frozen=True, eq=False)
class LinearisedSampling:
    """The `Sample` of a fit, from the influence of each unit on the parameters."""

    design: Linearisation
    #: (units, parameters).
    influence: Array

    def reduce(self, values: Array) -> Array:
        """The (k, units) totals."""
        return self.design.unit_totals(values.T).T

    def covariance(self, slopes: Array, reduced: Array) -> Array:
        """Of the totals of the units' whole influence."""
        return self.design.covariance_of_unit_totals(self.influence @ slopes.T + reduced.T)


@dataclass(frozen=True, eq=False)
class ReplicatedSampling:
    """The `Sample` of a fit, from how each replicate changes the weights and the parameters."""

    spread: Spread
    #: (replicates, parameters).
    changes: Array
    #: Each row's pattern, and the (replicates, patterns) ratios that keep the total weight.
    patterns: Array
    ratios: Array

    @classmethod
    def of(cls, design: Replication, changes: Array) -> "ReplicatedSampling":
        """A result keeps this, so rows with the same ratios, as in one PSU, share them."""
        probe = np.random.default_rng(0).standard_normal(len(changes)) @ design.ratios
        patterns, distinct = pd.factorize(probe.round(10))
        rows = per_group(patterns, len(distinct), np.arange(len(patterns)))
        growth = design.ratios @ design.weights / design.weights.sum()
        ratios = np.empty((len(changes), len(rows)), np.float32)
        for kept, ratio, total in zip(ratios, design.ratios, growth, strict=True):
            kept[:] = ratio[rows] / total - 1
        return cls(design.spread, changes, patterns, ratios)

    def reduce(self, values: Array) -> Array:
        """The (k, replicates) changes in the totals."""
        totals = np.array([np.bincount(self.patterns, row) for row in values])
        chunks = row_chunks(totals.shape[1], 8192)
        return np.sum([totals[:, chunk] @ self.ratios[:, chunk].T for chunk in chunks], axis=0)

    def covariance(self, slopes: Array, reduced: Array) -> Array:
        """Of each replicate's whole change."""
        return self.spread.covariance(np.zeros(len(slopes)), self.changes @ slopes.T + reduced.T)


def fit_variance(
    model: Model,
    design: Design,
    settings: Settings,
    estimate: Estimate,
    sample: SampleDesign,
    reweighted: Callable[[Array], Model],
) -> FitVariance:
    """`reweighted` gives the model under one replicate's ratios."""
    if isinstance(sample, Linearisation):
        return _linearised(model, design, settings, estimate, sample)
    assert isinstance(sample, Replication)
    replicates, unsound = replicate_estimates(model, settings, estimate, sample, reweighted)
    lost = np.array([_lost_coefficients(model, ratios) for ratios in sample.ratios])
    notes = report_replicates(model, design, lost, unsound)
    sampling = ReplicatedSampling.of(sample, replicates - estimate.x)
    return FitVariance(sample.covariance_of_estimates(estimate.x, replicates), sampling, notes)


def _linearised(
    model: Model, design: Design, settings: Settings, estimate: Estimate, sample: Linearisation
) -> FitVariance:
    problem = Problem(model, settings.solver)
    notes: list[str] = []
    groups = None if sample.whole is None else next(iter(model_factors(design)), None)
    codes = sample.units if groups is None else groups.codes
    (totals,) = sandwich.score_totals(problem, settings, estimate, [codes])
    if groups is not None:
        # Only a whole group has a score, so its rows share that by their weights.
        sizes = np.abs(sample.weights)
        shares = sizes / np.maximum(np.bincount(codes, sizes), 1e-300)[codes]
        totals = totals[codes] * shares[:, None]
        sample, notes = _down_to_groups(sample, groups)
    bread = sandwich.bread(problem, settings, estimate)
    covariance = bread @ sample.covariance_of_unit_totals(totals) @ bread
    notes += unequal_psu_notes(np.bincount(sample.psu, np.abs(sample.weights)))
    return FitVariance(covariance, LinearisedSampling(sample, totals @ bread), notes)


def unequal_psu_notes(weights: Array) -> list[str]:
    """A caution if a few PSUs hold much of the weight, given the total weight of each."""
    few = unequal_clusters(weights[weights > 0], _ENOUGH_PSUS)
    return [
        f"The design has {few}, so a Wald test of many coefficients at once rejects somewhat too "
        'often. Check a close one with sg.anova(smaller, larger, test="rao_scott").'
    ] * bool(few)


def _down_to_groups(sample: Linearisation, groups: Factor) -> tuple[Linearisation, list[str]]:
    """Without the stages that split the groups.

    The last stage that is left loses its fpc, and its variance then covers those below it.
    """
    assert sample.whole is not None
    (stages, strata, rows), notes = sample.whole, []
    if stages.calibrations:
        notes.append(
            f"Calibration enters the errors through the scores of whole groups of {groups.name}. "
            "Replicates would also follow its effect within them."
        )
    units = (Factor("", stage.units[rows], pd.RangeIndex(0)) for stage in stages.later)
    later = [stage for stage, own in zip(stages.later, units) if is_nested(groups, own)]
    if len(later) < len(stages.later):
        notes.append(
            f"Stage {len(later) + 2} samples within groups of {groups.name}, so stage "
            f"{len(later) + 1} counts as drawn with replacement, which errs on the safe side."
        )
        # A stratum's sole certain unit shows no variance, and must not turn into a lonely one.
        if later:
            later[-1] = later[-1]._replace(fractions=_only_sole(later[-1]))
        else:
            strata = replace(strata, fractions=_only_sole(strata))
    whole = sample.whole._replace(stages=replace(stages, later=later), strata=strata)
    return replace(sample, whole=whole), notes


def _only_sole(stage: LaterStage | Strata) -> Array:
    return stage.fractions * (stage.n_sampled == 1)


def report_replicates(
    model: Model, design: Design, lost: Array, unsound: Sequence[int]
) -> list[str]:
    """Warn of the replicates with no finite maximum, and of the coefficients that each `lost`."""

    def which(positions: Sequence[int]) -> str:
        numbers = listing([position + 1 for position in positions])
        return f"{len(positions)} of the {len(lost)} replicates (counting from 1: {numbers})"

    notes = []
    if unsound:
        notes.append(
            f"{which(unsound)} have no finite estimates, as when a rare level lies in few PSUs. "
            "The standard errors of the terms involved are unreliable."
        )
    if lost.any():
        names = np.array(design.fixed.names)[model.whitening.kept][lost.any(axis=0)]
        notes.append(
            f"{which(np.flatnonzero(lost.any(axis=1)).tolist())} cannot estimate "
            f"{listing(names.tolist())}, whose rows lie in too few PSUs. Those standard errors "
            'are unreliable. Merge rare levels, or use replicates that keep every PSU, as "fay".'
        )
    for note in notes:
        warn(note, ConvergenceWarning)
    return notes


def _lost_coefficients(model: Model, ratios: Array) -> Array:
    """Whether each coefficient is left undetermined by the rows that a replicate keeps."""
    whitening = model.whitening
    if ratios.all() or not whitening.rank:
        return np.zeros(whitening.rank, bool)
    kept, products = np.flatnonzero(ratios), np.zeros((whitening.rank, whitening.rank))
    stride = -(-len(kept) // _TRIAL_ROWS)
    for start in range(stride):
        columns = whitening.apply(model.X, kept[start::stride])
        products += columns @ columns.T
        if start & (start + 1) == 0 or start == stride - 1:  # after 1, 2, 4, ... pieces
            if not (lost := undetermined(model, products)).any():
                break
    return lost


def undetermined(model: Model, products: Array) -> Array:
    """Whether each coefficient is left free, given the cross-products of the whitened columns."""
    values, vectors = np.linalg.eigh(products)
    transform = model.whitening.transform[model.whitening.kept]
    moved = np.linalg.norm(transform @ vectors[:, values <= 1e-11 * values.max(initial=0)], axis=1)
    return moved > 1e-6 * np.linalg.norm(transform, axis=1)
