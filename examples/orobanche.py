"""Overdispersed proportions: from a failed binomial fit to a comparison of models.

Two kinds of Orobanche seed were germinated in two root extracts, on 21 plates (Crowder, 1978).
Does the effect of the extract depend on the seed?

python examples/orobanche.py [FIGURE.png]
"""

import sys

import pandas as pd
from matplotlib import pyplot

import sparseglmm as sg

data = sg.datasets.load("orobanche")
FULL, ADDITIVE = "germinated ~ seed * extract", "germinated ~ seed + extract"
INTERACTION = "seed[T.O75]:extract[T.cucumber]"

# The binomial model finds a clear interaction, but its deviance is twice its degrees of freedom.
binomial = sg.fit(FULL, data, "binomial", trials="seeds")
print(binomial.summary())

# Replicate plates differ by more than binomial sampling explains.
tests = {}
for method in ("pearson", "deviance", "dean", "tarone", "lr"):
    test = sg.overdispersion_test(binomial, method)
    tests[method] = {"statistic": test.statistic, "p_value": test.pvalue}
print("\nTests of overdispersion", pd.DataFrame(tests).T.round(3), sep="\n")


# Four ways to allow for that: two describe only the variance, and two a whole distribution.
def fit_models(formula):
    return {
        "binomial": sg.fit(formula, data, "binomial", trials="seeds"),
        "constant ratio": sg.quasi(formula, data, "binomial", trials="seeds"),
        "Williams II": sg.quasi(
            formula, data, "binomial", trials="seeds", variance="beta_binomial"
        ),
        "beta-binomial": sg.fit(formula, data, "beta_binomial", trials="seeds"),
        "logistic-normal": sg.fit(
            f"{formula} + (1 | plate)", data, "binomial", trials="seeds", method="agq"
        ),
    }


full, additive = fit_models(FULL), fit_models(ADDITIVE)

# The binomial residuals run along the top of their envelope and out of it; the others stay inside.
figure, axes = pyplot.subplots(2, 3, figsize=(12, 7), layout="constrained")
for ax, (name, model) in zip(axes.flat, full.items()):
    sg.plots.half_normal(model, seed=1, ax=ax).set_title(name)
sg.plots.residuals(binomial, against="trials", ax=axes[1, 2]).set_title("binomial")

# The estimate hardly moves, but the evidence for it is marginal once overdispersion is allowed for.
comparison = {
    name: {
        "interaction": model.params[INTERACTION],
        "std_error": model.bse[INTERACTION],
        "p_value": sg.anova(additive[name], model).pvalue,
        "aic": None if model.method == "quasi" else model.aic,
    }
    for name, model in full.items()
}
print("\nThe interaction under each model", pd.DataFrame(comparison).T.round(3), sep="\n")

if __name__ == "__main__":
    if len(sys.argv) > 1:
        figure.savefig(sys.argv[1])
    else:
        pyplot.show()
