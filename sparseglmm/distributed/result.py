"""The results of fits from a Dask frame."""

from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd

from sparseglmm._checks import check_choice
from sparseglmm._threads import computing
from sparseglmm.design import as_frame
from sparseglmm.design.frames import is_dask_frame, row_argument
from sparseglmm.design.spec import source_columns
from sparseglmm.distributed import effects, prediction
from sparseglmm.distributed.checks import with_text_names
from sparseglmm.distributed.clusters import Grouping
from sparseglmm.distributed.reading import named_columns
from sparseglmm.distributed.remote import RemoteDesign, refuse
from sparseglmm.errors import DataError, ModelError
from sparseglmm.families.links import get_link
from sparseglmm.results.effects import effect_names, groups
from sparseglmm.results.fit import FitResult
from sparseglmm.results.outputs.prediction import label_rows
from sparseglmm.results.outputs.rows import new_rows
from sparseglmm.results.parameters import has_dispersion_formula
from sparseglmm.survey.result import SurveyFit

_OFFSET = "_sparseglmm_offset"


class DistributedFit(FitResult):
    """A model fitted to a Dask frame.

    Its estimates, tests and summary are those of a `FitResult`. Random effects and predictions
    are Dask frames, and an output that needs all rows in memory is an error.
    """

    _is_distributed, _has_rows = True, False

    @property
    def _design(self) -> RemoteDesign:
        design = self._labels.design
        assert isinstance(design, RemoteDesign)
        return design

    @property
    def _portable(self) -> FitResult:
        """A plain fit without the Dask frames, for tasks to carry."""
        labels = replace(self._labels, design=self._design.holding(None))
        return FitResult(self._model, labels, self._settings, self._estimate)

    @property
    def deviance(self) -> float:
        """The residual deviance, given the random effects."""
        return self._design.deviance

    @property
    def dispersion(self) -> Any:
        """The dispersion phi: 1 if the family has none, and a Dask Series if it has a formula."""
        if not has_dispersion_formula(self._fitted):
            return super().dispersion
        return prediction.in_place(self._portable, self._fitted_rows, _dispersion)

    @property
    def random_effects(self) -> dict[str, Any]:
        """The conditional modes of each grouping factor, as Dask frames in no particular order.

        The labels are the index, or for a factor such as ``a:b`` the columns ``a`` and ``b``.
        """
        return self._by_group("mode")

    @property
    def random_effects_se(self) -> dict[str, Any]:
        """Their conditional standard deviations, with the parameters taken as known."""
        return self._by_group("deviation")

    def _by_group(self, kind: str) -> dict[str, Any]:
        return {
            name: effects.labelled(
                self._design.remote, name, kind, effect_names(self._fitted, terms)
            )
            for name, terms in groups(self._fitted).items()
        }

    @property
    def _fitted_rows(self) -> Any:
        return prediction.fitted_rows(self._design.remote)

    def predict(
        self,
        data: Any = None,
        *,
        scale: str = "response",
        effects: str = "conditional",
        offset: Any = None,
        Z: Any = None,
    ) -> Any:
        """As `FitResult.predict`. For the fitted rows or a Dask frame, the output is lazy.

        It then has the partitions and the order of the rows, and `offset` must name a column.
        """
        check_choice("effects", effects, ("conditional", "zero", "average"))
        data, offset = self._read(data, offset, Z)
        is_given = effects == "conditional" and bool(self._model.terms)
        if is_given and isinstance(data, pd.DataFrame) and not isinstance(offset, str | None):
            values = row_argument(data, offset, "offset").array
            data, offset = data.assign(**{_OFFSET: values}), _OFFSET
        predict = partial(_predict, scale=scale, effects=effects, offset=offset, Z=Z)
        with computing():
            if is_given:
                remote = self._design.remote
                assert remote.home is not None
                columns = self._columns(data, offset, remote.home)
                return prediction.by_cluster(
                    self._portable, data, predict, remote.home, remote, columns
                )
            if not is_dask_frame(data):
                return predict(self._portable, data)
            if (sets := self._sets) is None or scale == "link":
                return prediction.in_place(self._portable, data, predict)
            columns = self._columns(data, offset, sets)
            return prediction.by_cluster(self._portable, data, predict, sets, None, columns)

    def predict_interval(
        self,
        data: Any = None,
        *,
        alpha: float = 0.05,
        scale: str = "response",
        effects: str = "conditional",
        offset: Any = None,
        Z: Any = None,
        progress: bool | None = None,
    ) -> Any:
        """As `FitResult.predict_interval`, but not given the random effects."""
        if effects == "conditional" and self._model.terms:
            refuse('An interval given the random effects, unlike one with effects="zero",')
        data, offset = self._read(data, offset, Z)
        options = {"alpha": alpha, "scale": scale, "effects": effects, "offset": offset, "Z": Z}
        if not is_dask_frame(data):
            return _predict_interval(self._portable, data, progress=progress, **options)
        if progress is not None:
            raise ModelError("progress= does not apply to a Dask frame, whose output is lazy.")
        predict = partial(_predict_interval, progress=False, **options)
        if self._sets is not None and scale != "link":
            refuse("An interval for the probabilities of matched sets")
        return prediction.in_place(self._portable, data, predict)

    def _read(self, data: Any, offset: Any, Z: Any) -> tuple[Any, Any]:
        if data is None:
            if offset is not None or Z is not None:
                raise ModelError("offset= and Z= describe new rows, so they need data as well.")
            reading = self._design.remote.blueprint.coding.reading
            return self._fitted_rows, reading.request.row_args.get("offset")
        if not is_dask_frame(data):
            return as_frame(data), offset
        data = with_text_names(data)
        named_columns({"offset": offset}, data._meta)
        return data, offset

    @property
    def _sets(self) -> Grouping | None:
        sources = self._design.spec.strata
        return (
            Grouping("strata", tuple(source.expression for source in sources)) if sources else None
        )

    def _columns(self, data: Any, offset: Any, top: Grouping) -> list[str]:
        """The columns that predictions read."""
        spec, meta = self._design.spec, getattr(data, "_meta", data)
        needed = [name for variable in top.variables for name in _read_by(variable, spec)]
        if absent := [name for name in needed if name not in meta.columns]:
            raise DataError(f"These predictions need the column '{absent[0]}' in the data.")
        names: list[Any] = [
            *spec.predictor_columns,
            *source_columns(spec.strata),
            offset,
            spec.offset_column,
        ]
        names += [name for term in spec.random for name in source_columns(term.group.sources)]
        if spec.strata:  # the probabilities of a set depend on its number of cases
            names += self._design.response_columns
        return [name for name in dict.fromkeys(names) if name in meta.columns]


def _read_by(variable: Any, spec: Any) -> tuple[str, ...]:
    sources = [*spec.strata, *(source for term in spec.random for source in term.group.sources)]
    return next(source.columns for source in sources if source.expression == variable)


def _predict(fit: FitResult, data: pd.DataFrame, **options: Any) -> Any:
    if options["effects"] == "conditional" and not fit._estimate.effects:
        options["effects"] = "zero"  # no fitted group is here, so all are new
    return fit.predict(data, **options)


def _predict_interval(fit: FitResult, data: pd.DataFrame, **options: Any) -> Any:
    return fit.predict_interval(data, **options)


def _dispersion(fit: FitResult, data: pd.DataFrame) -> Any:
    rows, family = new_rows(fit._fitted, data, 0.0, groups=False), fit.family
    predictor = rows.auxiliary_predictors(fit._x)[family.auxiliary_names.index("dispersion")]
    return label_rows(rows, get_link(family.dispersion_link).inverse(predictor)).rename(
        "dispersion"
    )


class DistributedSurveyFit(DistributedFit, SurveyFit):
    """A survey fit from a Dask frame."""
