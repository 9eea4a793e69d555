"""The methods of `Survey` that give descriptive estimates."""

from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any

from sparseglmm._threads import computing

if TYPE_CHECKING:
    from sparseglmm.survey.descriptive.result import (
        SurveyEstimates,
        SurveyProportions,
        SurveyQuantiles,
    )


class Estimating:
    """Each estimate is of the subpopulation, with a variance that follows the whole design."""

    def mean(
        self,
        variables: Any,
        data: Any,
        *,
        by: Any = None,
        standardize: Mapping[Any, Any] | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> "SurveyEstimates":
        """Weighted means.

        Parameters
        ----------
        variables : str or list of str
            Columns, or expressions such as ``"bmi > 30"``. A row must have all of them to be used.
        data : DataFrame
            The whole sample, as a pandas, polars or Dask frame.
        by : str or list of str, optional
            Columns or expressions whose combinations are the domains, which come in sorted order.
        standardize : dict, optional
            For direct standardisation, a column with the standard population's count or share of
            each level, as in ``{"age": {"young": 0.6, "old": 0.4}}``.
        context : dict, optional
            Your own functions and constants for the expressions, as in `fit`.

        Returns
        -------
        SurveyEstimates

        Examples
        --------
        >>> import sparseglmm as sg
        >>> data = {"y": [1, 2, 2, 6], "sex": ["F", "F", "M", "M"], "w": [10, 30, 30, 10]}
        >>> sg.Survey(weights="w").mean("y", data, by="sex").params.to_dict()
        {'F': 1.75, 'M': 3.0}
        """
        return self._estimate("mean", variables, data, by, context, standardize)

    def proportion(
        self,
        variables: Any,
        data: Any,
        *,
        by: Any = None,
        standardize: Mapping[Any, Any] | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> "SurveyProportions":
        """The weighted share of each level of some variables. With `by`, these are row shares.

        Parameters
        ----------
        variables : str or list of str
            Columns or expressions. A row must have all of them to be used.
        data : DataFrame
            The whole sample, as a pandas, polars or Dask frame.
        by : str or list of str, optional
            Columns or expressions whose combinations are the domains, which come in sorted order.
        standardize : dict, optional
            For direct standardisation, a column with the standard population's count or share of
            each level, as in ``{"age": {"young": 0.6, "old": 0.4}}``.
        context : dict, optional
            Your own functions and constants for the expressions, as in `fit`.

        Returns
        -------
        SurveyProportions

        Examples
        --------
        >>> import sparseglmm as sg
        >>> data = {"y": [1, 2, 2, 6], "sex": ["F", "F", "M", "M"], "w": [10, 30, 30, 10]}
        >>> sg.Survey(weights="w").proportion("y", data).params.to_dict()
        {'y[1]': 0.125, 'y[2]': 0.75, 'y[6]': 0.125}
        """
        return self._estimate("proportion", variables, data, by, context, standardize)

    def total(
        self, variables: Any, data: Any, *, by: Any = None, context: Mapping[str, Any] | None = None
    ) -> "SurveyEstimates":
        """Population totals. Labels give the count of each level, and ``"1"`` that of all.

        Parameters
        ----------
        variables : str or list of str
            Columns or expressions. A row must have all of them to be used.
        data : DataFrame
            The whole sample, as a pandas, polars or Dask frame.
        by : str or list of str, optional
            Columns or expressions whose combinations are the domains, which come in sorted order.
        context : dict, optional
            Your own functions and constants for the expressions, as in `fit`.

        Returns
        -------
        SurveyEstimates

        Examples
        --------
        >>> import sparseglmm as sg
        >>> data = {"y": [1, 2, 2, 6], "sex": ["F", "F", "M", "M"], "w": [10, 30, 30, 10]}
        >>> sg.Survey(weights="w").total(["y", "sex"], data).params.to_dict()
        {'y': 190.0, 'sex[F]': 40.0, 'sex[M]': 40.0}
        """
        return self._estimate("total", variables, data, by, context)

    def ratio(
        self,
        numerator: Any,
        denominator: Any,
        data: Any,
        *,
        by: Any = None,
        standardize: Mapping[Any, Any] | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> "SurveyEstimates":
        """Ratios of population totals.

        Parameters
        ----------
        numerator, denominator : str or list of str
            Columns or expressions. There is one denominator, or one for each numerator.
        data : DataFrame
            The whole sample, as a pandas, polars or Dask frame.
        by : str or list of str, optional
            Columns or expressions whose combinations are the domains, which come in sorted order.
        standardize : dict, optional
            For direct standardisation, a column with the standard population's count or share of
            each level, as in ``{"age": {"young": 0.6, "old": 0.4}}``.
        context : dict, optional
            Your own functions and constants for the expressions, as in `fit`.

        Returns
        -------
        SurveyEstimates

        Examples
        --------
        >>> import sparseglmm as sg
        >>> data = {"y": [1, 2, 2, 6], "sex": ["F", "F", "M", "M"], "w": [10, 30, 30, 10]}
        >>> sg.Survey(weights="w").ratio("y", "sex == 'F'", data).params.to_dict()
        {"y/sex == 'F'": 4.75}
        """
        return self._estimate("ratio", numerator, data, by, context, standardize, denominator)

    def quantile(
        self,
        variables: Any,
        data: Any,
        q: Any = 0.5,
        *,
        by: Any = None,
        context: Mapping[str, Any] | None = None,
    ) -> "SurveyQuantiles":
        """Weighted quantiles: the least values with a share `q` of the weight at or below them.

        Parameters
        ----------
        variables : str or list of str
            Columns or expressions. A row must have all of them to be used.
        data : DataFrame
            The whole sample, as a pandas, polars or Dask frame.
        by : str or list of str, optional
            Columns or expressions whose combinations are the domains, which come in sorted order.
        q : float or list of float
            Probabilities; by default the median.
        context : dict, optional
            Your own functions and constants for the expressions, as in `fit`.

        Returns
        -------
        SurveyQuantiles

        Examples
        --------
        >>> import sparseglmm as sg
        >>> data = {"y": [1, 2, 2, 6], "sex": ["F", "F", "M", "M"], "w": [10, 30, 30, 10]}
        >>> sg.Survey(weights="w").quantile("y", data, q=[0.1, 0.5]).params.to_dict()
        {'y[0.1]': 1.0, 'y[0.5]': 2.0}
        """
        with computing():
            question = _estimates().read_question("quantile", variables, data, by, context)
            return _estimates().estimate_quantiles(self, data, question, q)

    def _estimate(self, kind: str, variables: Any, data: Any, *options: Any) -> Any:
        with computing():
            question = _estimates().read_question(kind, variables, data, *options)
            return _estimates().estimate(self, data, question)


def _estimates() -> Any:
    return import_module("sparseglmm.survey.descriptive.estimate")
