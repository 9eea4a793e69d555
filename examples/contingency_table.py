"""Is satisfaction with one's own home associated with satisfaction with the neighbourhood's?

The 96 families of Brier (1980) were sampled in 20 neighbourhoods, so they are not independent.
"""

import pandas as pd

import sparseglmm as sg

housing = sg.datasets.load("housing")


def association(method):
    return sg.contingency_test(
        housing, "community", "personal", cluster="neighbourhood", counts="families", method=method
    )


print(association("rao_scott"), end="\n\n")

methods = ["rao_scott", "brier", "loglinear", "multinomial", "ordinal", "linear_by_linear"]
results = {method: association(method) for method in methods}
comparison = pd.DataFrame(
    [(test.statistic, test.df, test.pvalue, test.naive.pvalue) for test in results.values()],
    index=methods,
    columns=["statistic", "df", "p", "p ignoring clusters"],
)
print(comparison.round(4), end="\n\n")

print("Odds ratios of higher personal satisfaction, within a neighbourhood")
print(results["ordinal"].model.tidy(exponentiate=True).round(3))
