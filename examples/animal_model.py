"""Breeding values for a binary trait, including those of bulls that have no record.

python examples/animal_model.py
"""

import numpy as np
import pandas as pd

import sparseglmm as sg

GENERATIONS, SIZE, BULLS, HERDS = 6, 1000, 25, 40

# Each generation's first animals are its bulls and the rest its cows. 0 marks an unknown parent.
rng = np.random.default_rng(1)
animals = pd.DataFrame({"animal": np.arange(1, GENERATIONS * SIZE + 1)})
generation, place = np.divmod(animals.index.to_numpy(), SIZE)
for parent, low, high in (("sire", 0, BULLS), ("dam", BULLS, SIZE)):
    chosen = (generation - 1) * SIZE + rng.integers(low, high, len(animals)) + 1
    animals[parent] = np.where(generation > 0, chosen, 0)

truth = pd.Series(rng.normal(0, 0.8, len(animals)), index=animals["animal"])
for _, born in animals[generation > 0].groupby(generation[generation > 0]):
    parents = truth[born["sire"]].to_numpy() + truth[born["dam"]].to_numpy()
    truth[born["animal"]] = parents / 2 + truth[born["animal"]] / np.sqrt(2)

# Only cows have records: mastitis or not, in each of three lactations.
cows = animals.loc[place >= BULLS, ["animal"]]
cows["herd"] = rng.integers(HERDS, size=len(cows))
records = cows.merge(pd.DataFrame({"lactation": [1, 2, 3]}), how="cross")
liability = truth[records["animal"]].to_numpy() + rng.normal(0, 0.4, HERDS)[records["herd"]]
liability += -1.5 + 0.3 * records["lactation"]
records["mastitis"] = rng.logistic(size=len(records)) < liability

related = sg.pedigree(animals)
print(f"Mean inbreeding of the last generation: {related.inbreeding.iloc[-SIZE:].mean():.3f}\n")

model = sg.fit(
    "mastitis ~ lactation + (1 | animal) + (1 | herd)",
    records,
    "binomial",
    covariance={"animal": related},
)
print(model.summary())
print(f"\nHeritability on the latent scale: {model.icc().loc['animal', 'estimate']:.2f}")

bulls = pd.DataFrame(
    {
        "breeding_value": model.random_effects["animal"]["Intercept"],
        "std_error": model.random_effects_se["animal"]["Intercept"],
        "truth": truth,
    }
).loc[animals.loc[place < BULLS, "animal"]]
print("\nThe bulls whose daughters are least prone to mastitis:")
print(bulls.nsmallest(5, "breeding_value").round(2))
print(f"\nAccuracy for bulls: {bulls['breeding_value'].corr(bulls['truth']):.2f}")
