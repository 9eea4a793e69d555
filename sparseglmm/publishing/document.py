"""`sg.table`."""

from collections.abc import Mapping, Sequence
from typing import Any

from sparseglmm._checks import check_alpha, check_count, check_flag
from sparseglmm._threads import computing
from sparseglmm.publishing.sections import ORDER, comparable, sections_of
from sparseglmm.results.coefficients import Coefficients
from sparseglmm.results.tabulated import LIKELIHOOD_KEYS, Sections, TableColumn, statistics


def table(
    results: Coefficients | Sequence[Coefficients] | Mapping[str, Coefficients],
    *,
    exponentiate: bool = False,
    limits: bool = False,
    alpha: float = 0.05,
    icc: bool = False,
    median_odds_ratio: bool = False,
    digits: int = 3,
    **options: Any,
) -> Any:
    """A table of one or more fits for a LaTeX, Word, Typst or HTML document.

    It needs the ``tables`` extra. Names, levels, captions and notes are text in every format, so
    that a level such as "<5% & falling" needs no escaping.

    Parameters
    ----------
    results : result, or list or dict of results
        The keys of a dict head the columns.
    exponentiate, alpha, icc, median_odds_ratio
        As in `compare`.
    limits : bool
        Show confidence limits under the estimates, in place of standard errors and stars.
    digits : int
        The number of decimals.
    **options
        Passed to ``maketables.ETable``, such as ``labels``, ``drop``, ``caption`` and ``notes``.

    Returns
    -------
    maketables.ETable
        It shows in a notebook. Write it with ``save("docx", "table.docx")``, or with "tex",
        "typst" or "html".

    Examples
    --------
    >>> import sparseglmm as sg
    >>> data = sg.datasets.load("clinics")
    >>> model = sg.fit("cured ~ treated + (1 | clinic)", data, "binomial", trials="patients")
    >>> sg.table(model, exponentiate=True, limits=True, digits=2).df.iloc[0, 0].split()
    ['2.09', '[1.16,', '3.77]']
    """
    from sparseglmm.publishing.text_table import TextTable

    check_alpha(alpha)
    digits, limits = check_count("digits", digits), check_flag("limits", limits)
    with computing():
        fits = comparable([results] if isinstance(results, Coefficients) else results)
        sections = sections_of(
            fits, alpha if limits else None, icc=icc, median_odds_ratio=median_odds_ratio
        )
        labels = options.get("labels") or {}
        below = {name: _labelled(found, labels) for name, found in sections.items()}
        columns = [
            TableColumn(fit, exponentiate, alpha, statistics(below[name], digits))
            for name, fit in fits.items()
        ]
    b, se, low, high = (f"{name}:.{digits}f" for name in ("b", "se", "conf_low", "conf_high"))
    keys = [
        key
        for section in ORDER
        for found in below.values()
        for key in statistics({section: found[section]} if section in found else {})
    ]
    keys.sort(key=lambda key: key in LIKELIHOOD_KEYS)
    shown = {key for column in columns for key in column.__maketables_default_stat_keys__}
    defaults: dict[str, Any] = {
        "coef_fmt": f"{b} \n [{low}, {high}]" if limits else f"{b}* \n ({se})",
        "model_stats": [key for key in dict.fromkeys(keys) if key in shown],
        "cat_template": "{variable}: {value}",
        "notes": _note(exponentiate, alpha if limits else None, options.get("signif_code")),
    }
    if isinstance(results, Mapping):
        defaults["model_heads"] = list(map(str, fits))
    return TextTable(columns, **{**defaults, **options})


def _labelled(sections: Sections, labels: Mapping[str, str]) -> Sections:
    """The user's labels for grouping factors, which stand on either side of a colon."""

    def rename(name: str) -> str:
        return labels.get(name) or ": ".join(labels.get(part, part) for part in name.split(": "))

    return {section: frame.rename(index=rename) for section, frame in sections.items()}


def _note(exponentiate: bool, alpha: float | None, levels: Sequence[float] | None) -> str:
    what = "Exponentiated coefficients" if exponentiate else "Estimates"
    if alpha is not None:
        return f"{what}, with {100 - 100 * alpha:g}% limits in brackets."
    cutoffs = reversed(levels or (0.01, 0.05, 0.1))
    stars = ", ".join(f"{'*' * count} p < {level:g}" for count, level in enumerate(cutoffs, 1))
    return f"{what}, with standard errors in parentheses. {stars}."
