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

formula = "vaccinated ~ age + urban + (1 | area) + (1 | household)"
# A small fit compiles the kernels, the first time.
sg.fit(formula, people[area < 250], family="binomial", method="auto")
started = time.perf_counter()
model = sg.fit(formula, people, family="binomial", method="auto")
seconds = time.perf_counter() - started
print(f"\n{model}\n\nFitted in {seconds:.1f} s.")
print("The true standard deviations are 0.5 for areas and 0.8 for households.")
