"""Fit a published trial, then a simulated household survey of a million people."""

import time

import numpy as np
import pandas as pd

import sparseglmm as sg

clinics = sg.datasets.load("clinics")
print(sg.fit("cured ~ treated + (1 | clinic)", clinics, family="binomial", trials="patients"))

rng = np.random.default_rng(1)
n_people, n_households, n_areas = 1_000_000, 250_000, 10_000
household = rng.integers(n_households, size=n_people)
area = household % n_areas
people = pd.DataFrame(
    {
        "area": area,
        "household": household,
        "age": rng.uniform(18, 90, n_people),
        "urban": rng.random(n_areas)[area] < 0.6,
    }
)
log_odds = -2 + 0.03 * people["age"] + 0.4 * people["urban"]
log_odds += 0.5 * rng.normal(size=n_areas)[area] + 0.8 * rng.normal(size=n_households)[household]
people["vaccinated"] = rng.logistic(size=n_people) < log_odds

print("\nSimulated with coefficients -2, 0.03 and 0.4, and standard deviations 0.5 and 0.8.")
for method in ("laplace", "agq"):
    options = {"method": method, **({"nodes": 5} if method == "agq" else {})}
    formula = "vaccinated ~ age + urban + (1 | area) + (1 | household)"
    sg.fit(formula, people[area < 50], family="binomial", **options)  # compiles the kernels
    started = time.perf_counter()
    model = sg.fit(formula, people, family="binomial", **options)
    print(f"\n{model}\n\nFitted in {time.perf_counter() - started:.1f} s.")
