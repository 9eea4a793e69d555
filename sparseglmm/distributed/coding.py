"""From a partition to the arrays of a model, in the coding that all partitions share."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._types import Array
from sparseglmm.design import Design, Response, as_frame, code_response
from sparseglmm.design.build import Groups
from sparseglmm.design.spec import total_offset
from sparseglmm.distributed.reading import Reading
from sparseglmm.engine.model import Model, grouped_design
from sparseglmm.families.base import Observations
from sparseglmm.fitting.auxiliary import whitened_side
from sparseglmm.fitting.build import check_frequencies, informative_rows, within_sets
from sparseglmm.fitting.row_variances import with_row_variances
from sparseglmm.linalg.whitening import Whitening, centred_root, whitening_from_root
from sparseglmm.linalg.wide.moments import column_means


class Coded(NamedTuple):
    """The complete rows of a partition."""

    design: Design
    obs: Observations
    #: The fixed matrix, within any matched sets.
    X: Array


@dataclass(frozen=True)
class Coding:
    """Codes any rows as the witness rows were coded."""

    reading: Reading
    witness: Design

    def read(self, frame: pd.DataFrame) -> Coded | None:
        """None if no row is complete."""
        design = self._design(as_frame(frame))
        if design is None:
            return None
        obs, X = self._observations(design), design.fixed.values
        return Coded(design, obs, X if obs.sets is None else within_sets(X, obs.sets))

    def _design(self, frame: pd.DataFrame) -> Design | None:
        table, arguments = self.reading.complete_rows(frame)
        if not len(table):
            return None
        spec, parsed, groups = self.witness.spec, self.reading.parsed, Groups(table)
        values = {variable.expression: variable.read(table) for variable in spec.predictors}
        offsets = [(source.expression, source.read(table)) for source in spec.offsets]
        response = tuple(table.labelled(e.series(table, {}), e.label) for e in parsed.response)
        return replace(
            self.witness,
            frame=frame,
            kept=table.rows,
            index=table.index,
            n_dropped=len(frame) - len(table),
            fixed=spec.fixed.fill(table, values),
            offset=total_offset(table, offsets, arguments),
            random=tuple(
                term.fill(groups.get(bar.group)[0], table, values)
                for term, bar in zip(spec.random, parsed.bars, strict=True)
            ),
            strata=groups.get(parsed.strata)[0] if parsed.strata else None,
            response=replace(self.witness.response, columns=response),
            row_args=arguments,
            side=spec.fill_side(table, values),
        )

    def _observations(self, design: Design) -> Observations:
        """The response is coded behind the witness rows, which bring all its categories."""
        witness, kind = self.witness, self.reading.request.family.response_kind
        pairs = zip(witness.response.columns, design.response.columns, strict=True)
        columns = tuple(pd.concat(pair) for pair in pairs)
        joined = replace(
            design,
            index=columns[0].index,
            response=Response(design.response.name, design.response.form, columns),
            row_args={
                key: pd.concat([witness.row_args[key], design.row_args[key]])
                for key in ("trials", "freq_weights")
                if key in design.row_args
            },
        )
        response, rows = code_response(joined, kind, quiet=True), slice(len(witness.rows), None)
        y, trials = response.y[rows], None if response.trials is None else response.trials[rows]
        weights = None
        if "freq_weights" in design.row_args:
            weights = check_frequencies(design.numeric("freq_weights"), design.index)
        sets = None if design.strata is None else design.strata.codes
        return Observations(y, y.sum(axis=1) if y.ndim == 2 else trials, weights, sets)


class Spread(NamedTuple):
    """The means of the columns of all model matrices, and a root of their cross-products."""

    n_rows: int
    means: Array
    root: Array
    #: Where each matrix lies among the columns; "" names the fixed one.
    columns: dict[str, Array]

    @classmethod
    def of(cls, coded: Coded) -> "Spread | None":
        """That of the rows with a weight and trials, if there are any."""
        matrices = {"": coded.X, **{name: side.values for name, side in coded.design.side.items()}}
        X = np.hstack(list(matrices.values())) if coded.design.side else coded.X
        if (used := informative_rows(coded.obs)) is not None and not used.all():
            X = X[used]
        if not len(X):
            return None
        bounds = np.cumsum([0, *(matrix.shape[1] for matrix in matrices.values())])
        columns = dict(zip(matrices, map(np.arange, bounds, bounds[1:])))
        means = X.mean(axis=0) if isinstance(X, np.ndarray) else column_means(X)
        return cls(len(X), means, centred_root(X, means), columns)

    @classmethod
    def merged(cls, spreads: list["Spread"]) -> "Spread":
        """That of all their rows."""
        counts, first = np.array([spread.n_rows for spread in spreads]), spreads[0]
        # Measured from the first, so that a constant column stays exactly constant.
        shifts = np.array([spread.means - first.means for spread in spreads])
        centre = counts @ shifts / counts.sum()
        between = np.sqrt(counts)[:, None] * (shifts - centre)
        root = np.vstack([between, *(spread.root for spread in spreads)])
        root = np.asarray(np.linalg.qr(root, mode="r")) if root.size else root
        return cls(int(counts.sum()), first.means + centre, root, first.columns)

    def whiten(self, names: Sequence[str], centred: bool) -> Whitening:
        """The whitening of some of the matrices, side by side."""
        columns = np.concatenate([self.columns[name] for name in names])
        root = self.root[:, columns] / np.sqrt(self.n_rows)
        return whitening_from_root(self.means[columns], root, centred=centred)


@dataclass(frozen=True)
class Blueprint:
    """Makes the model of any partition, with the parameters of the whole data."""

    coding: Coding
    #: The model of the witness rows, standardised as the whole data are.
    model: Model
    spread: Spread

    def model_of(self, coded: Coded) -> Model:
        """The model of a partition's rows."""
        design, model = coded.design, self.model
        terms = tuple(
            replace(
                term,
                Z=grouped_design(random.factor.codes, len(random.factor.labels), random.values),
            )
            for term, random in zip(model.terms, design.random, strict=True)
        )
        side = {
            name: whitened_side(
                matrix, self.spread.whiten([name], name in model.family.relative_auxiliary)
            )
            for name, matrix in design.side.items()
        }
        known = with_row_variances(design)
        designs = tuple(
            auxiliary
            if auxiliary.matrix is None
            else replace(auxiliary, matrix=side[name], offset=known[name].offset)
            for auxiliary, name in zip(
                model.auxiliary.designs, model.family.auxiliary_names, strict=True
            )
        )
        return replace(
            model,
            observations=coded.obs,
            X=coded.X,
            offset=design.offset,
            terms=terms,
            auxiliary=replace(model.auxiliary, designs=designs),
        )
