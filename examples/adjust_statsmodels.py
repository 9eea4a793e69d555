"""Correct the standard errors of a statsmodels fit that ignored clustering.

Two kinds of Orobanche seed were germinated in two root extracts, on 21 plates (Crowder, 1978).
A binomial model treats the seeds of one plate as independent, and finds an interaction.

python examples/adjust_statsmodels.py
"""

import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import sparseglmm as sg

data = sg.datasets.load("orobanche")
data["failed"] = data["seeds"] - data["germinated"]
plain = smf.glm("germinated + failed ~ seed * extract", data, family=sm.families.Binomial()).fit()

# With no variance given, the variance between plates is estimated from the residuals.
adjusted = sg.adjust_se(plain, "plate")
print(adjusted.summary(), end="\n\n")

# How much would the plates have to vary for each conclusion to change?
print(adjusted.sensitivity([0, 0.05, 0.1, 0.15, 0.2]))

# The adjustment comes close to the mixed model, without fitting it.
formula = "germinated ~ seed * extract + (1 | plate)"
mixed = sg.fit(formula, data, "binomial", trials="seeds", method="pql")
errors = {"statsmodels": plain.bse, "adjusted": adjusted.bse, "mixed model": mixed.bse}
print("\nStandard errors", pd.DataFrame(errors).round(3), sep="\n")
