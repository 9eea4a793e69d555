"""A three-level weighted survey analysis, from data frame to table.

The sample is simulated, so the truth is known. Villages are drawn within regions, households
within villages, and up to four people within households. Villages with much illness are
oversampled, which an unweighted analysis mistakes for a fact about the population.

python examples/survey_analysis.py
"""

import numpy as np
import pandas as pd

import sparseglmm as sg

TRUTH = {"Intercept": -1.0, "age": 0.5, "piped_water": -0.7}


def draw_sample(rng):
    """One row per person, with each stage's weight given the stage before."""
    villages = pd.DataFrame({"region": np.arange(1200) % 6, "u": rng.normal(0, 0.7, 1200)})
    villages["w_village"] = np.where(villages["u"] > 0, 2.0, 12.0)
    villages = villages[rng.random(1200) < 1 / villages["w_village"]].copy()
    villages["village"] = villages.groupby("region").cumcount()  # labels repeat across regions

    homes = villages.merge(pd.DataFrame({"household": range(40)}), how="cross")
    homes["u"] += rng.normal(0, 0.8, len(homes))
    homes["piped_water"] = rng.integers(2, size=len(homes))
    homes["w_household"] = np.where(homes["piped_water"], 4.0, 2.0)
    homes = homes[rng.random(len(homes)) < 1 / homes["w_household"]]

    people = homes.merge(pd.DataFrame({"person": range(4)}), how="cross")
    people["age"] = rng.normal(size=len(people))  # in standard deviations
    people["w_person"] = np.where(people["age"] > 1, 1.0, 1.25)
    eta = TRUTH["Intercept"] + people["u"] + sum(TRUTH[n] * people[n] for n in list(TRUTH)[1:])
    people["ill"] = eta > rng.logistic(size=len(people))
    return people[rng.random(len(people)) < 1 / people["w_person"]].drop(columns="u")


data = draw_sample(np.random.default_rng(1))
print(data.head(), end="\n\n")

FORMULA = "ill ~ age + piped_water + (1 | region:village/household)"
design = sg.Survey(
    weights="w_person",
    group_weights={"village": "w_village", "household": "w_household"},
    strata="region",
    psu="village",
)
weighted = sg.fit(FORMULA, data, "binomial", survey=design)
print(weighted.summary())

unweighted = sg.fit(FORMULA, data, "binomial", method="agq")
comparison = {"truth": TRUTH, "weighted": weighted.params, "unweighted": unweighted.params}
print(
    "\nWithout weights, the intercept is biased upwards",
    pd.DataFrame(comparison).round(2),
    sep="\n",
)

table = weighted.tidy(exponentiate=True)[["estimate", "conf_low", "conf_high", "p_value"]]
table = table.rename(columns={"estimate": "odds_ratio"}).join(weighted.design_effects)
print(
    "\nOdds ratios, given the village and household effects",
    table.drop("Intercept").round(3),
    sep="\n",
)
