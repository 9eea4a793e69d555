"""The methods of `Survey` that adjust its weights, or report on them."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import pandas as pd

from sparseglmm._checks import check_flag
from sparseglmm._threads import computing
from sparseglmm.errors import ModelError
from sparseglmm.survey.sample import read_survey
from sparseglmm.survey.weighting import reports
from sparseglmm.survey.weighting.calibration import Calibration
from sparseglmm.survey.weighting.distances import read_distance
from sparseglmm.survey.weighting.margins import read_margins
from sparseglmm.survey.weighting.schemes import make_scheme, read_options
from sparseglmm.survey.weighting.steps import Adjustments, Step
from sparseglmm.survey.weighting.trimming import read_trimming

if TYPE_CHECKING:
    from sparseglmm.survey.design import Survey


class Adjusting:
    """Each adjustment is of the whole sample, whatever the subpopulation is."""

    def calibrate(
        self, data: Any, margins: Mapping[Any, Any], *, method: str = "raking", bounds: Any = None
    ) -> "Survey":
        """The survey with weights that reproduce known population totals.

        Every standard error then takes those totals as known, and replicates are calibrated too.

        Parameters
        ----------
        data : DataFrame
            The whole sample, as a pandas, polars or Dask frame.
        margins : dict
            For a column, a dict or Series with the population count of each level; one such
            margin is poststratification. For a tuple of columns, the keys are tuples of levels.
            For a numeric column or expression, its population total; that of ``"1"`` is the size.
        method : {"raking", "linear", "logit"}
            Raking keeps weights positive, linear calibration gives the regression estimator, and
            logit keeps them strictly within `bounds`.
        bounds : pair of float, optional
            The least and the greatest ratio of a new weight to its old one.

        Returns
        -------
        Survey

        Examples
        --------
        >>> import sparseglmm as sg
        >>> data = {"sex": ["F", "F", "F", "M"]}
        >>> survey = sg.Survey().calibrate(data, {"sex": {"F": 60, "M": 40}})
        >>> survey.row_weights(data).round(6).tolist()
        [20.0, 20.0, 20.0, 40.0]
        """
        with computing():
            step = Calibration(read_margins(margins, data), read_distance(method, bounds))
            return _with_step(cast("Survey", self), data, step)

    def trim(
        self,
        data: Any,
        *,
        lower: float | None = None,
        upper: float | None = None,
        strict: bool = False,
    ) -> "Survey":
        """The survey with extreme weights cut back, and the same total weight.

        Parameters
        ----------
        data : DataFrame
            The whole sample.
        lower, upper : float, optional
            Bounds on the weights. What is cut is shared equally among the rows inside them.
        strict : bool
            Those shares can carry a weight past a bound. True trims again until none is past.

        Returns
        -------
        Survey

        Examples
        --------
        >>> import sparseglmm as sg
        >>> data = {"w": [1.0, 2.0, 9.0]}
        >>> sg.Survey(weights="w").trim(data, upper=5).row_weights(data).tolist()
        [3.0, 4.0, 5.0]
        """
        with computing():
            return _with_step(cast("Survey", self), data, read_trimming(lower, upper, strict))

    def replicates(
        self,
        data: Any,
        kind: str = "jackknife",
        *,
        count: int | None = None,
        seed: Any = None,
        fay: float | None = None,
        center: str = "estimate",
    ) -> "Survey":
        """The survey with replicate weights that are made from its strata and PSUs.

        Any calibration and trimming is repeated in each replicate.

        Parameters
        ----------
        data : DataFrame
            The whole sample.
        kind : {"jackknife", "brr", "fay", "bootstrap"}
            Delete one PSU at a time; balanced half-samples, plain or with Fay's damping; or Rao
            and Wu's bootstrap.
        count : int, optional
            How many: by default 500 for the bootstrap, and for half-samples the fewest that
            balance all strata.
        seed : int or numpy.random.Generator, optional
            For the bootstrap.
        fay : float, optional
            Fay's coefficient, by default 0.5.
        center : {"estimate", "mean"}
            Take deviations from the full-sample estimate, or from the mean of the replicates.

        Returns
        -------
        Survey

        Examples
        --------
        >>> import sparseglmm as sg
        >>> sg.Survey(psu="school").replicates({"school": [1, 1, 2, 3]})
        Survey(psu='school', adjustments=<3 jackknife replicates>)
        """
        survey, options = cast("Survey", self), read_options(kind, count, seed, fay, center)
        steps, scheme = survey.adjustments or Adjustments()
        if scheme is not None or survey.replicate_weights is not None:
            raise ModelError("This survey has replicate weights already.")
        with computing():
            scheme = make_scheme(read_survey(survey, data), options)
            survey = replace(survey, adjustments=Adjustments((), scheme))
            for step in steps:
                survey = _with_step(survey, data, step)
        return survey

    def subset(self, subpopulation: Any) -> "Survey":
        """The same design and weights, with another subpopulation in place of any that it has.

        Parameters
        ----------
        subpopulation : str, array_like of bool or None
            The rows to analyse; None for all.

        Returns
        -------
        Survey

        Examples
        --------
        >>> import sparseglmm as sg
        >>> sg.Survey(weights="w").subset("is_adult")
        Survey(weights='w', subpopulation='is_adult')
        """
        return replace(cast("Survey", self), subpopulation=subpopulation)

    def row_weights(self, data: Any, *, replicates: bool = False) -> Any:
        """The overall weight of each row, after all adjustments.

        Parameters
        ----------
        data : DataFrame
            The whole sample. Rows outside the subpopulation keep their weights, and a row with a
            missing weight, stratum or PSU has zero.
        replicates : bool
            Give the replicate weights, with a column for each.

        Returns
        -------
        Series or DataFrame
            With the index of the data. For a Dask frame it is a Dask one, in the data's order.

        Examples
        --------
        >>> import sparseglmm as sg
        >>> sg.Survey(fpc=100).row_weights({"y": [3, 1, 4, 1]}).tolist()
        [25.0, 25.0, 25.0, 25.0]
        """
        with computing():
            survey = cast("Survey", self)
            return reports.row_weights(survey, data, check_flag("replicates", replicates))

    def describe(self, data: Any) -> pd.Series:
        """The size of the design and the spread of its weights, in the subpopulation.

        Parameters
        ----------
        data : DataFrame
            The whole sample.

        Returns
        -------
        pandas.Series
            ``rows``, ``strata``, ``psus``, ``replicates`` and ``df``; ``weight_sum``,
            ``weight_min``, ``weight_mean``, ``weight_max`` and ``weight_cv``; and Kish's
            ``weighting_effect`` and ``effective_size``. With replicates there is also the
            ``replicate_scale`` that another program needs to use them.

        Examples
        --------
        >>> import sparseglmm as sg
        >>> sg.Survey(psu="school").describe({"school": [1, 1, 2, 3]})["df"]
        2
        """
        with computing():
            return reports.describe(read_survey(cast("Survey", self), data))


def _with_step(survey: "Survey", data: Any, step: Step) -> "Survey":
    steps, scheme = survey.adjustments or Adjustments()
    solved = step.solved(read_survey(survey, data, step.variables, adjusts=True))
    return replace(survey, adjustments=Adjustments((*steps, solved), scheme))
