"""Time a binary animal model on a simulated pedigree, and record its peak memory.

python -m benchmarks.animal [--animals 100000]
"""

import argparse
import time

import numpy as np
import pandas as pd

from benchmarks.harness import hardware, markdown_table, measure_function

FORMULA = "y ~ age + (1 | animal) + (1 | herd)"
YEARS, HERD_SIZE, ADDITIVE_VARIANCE, HERD_VARIANCE = 20, 50, 1.0, 0.25


def simulate(n_animals, seed=1):
    """A cattle population with overlapping generations, and one binary record per animal.

    A calf's dam is a cow of its own herd aged 2 to 7 (one in 20 is bought in). Its sire is one of
    the best 2% of bulls of the same ages, used across all herds and very unevenly. The first two
    years are founders without records, and 5% of sires are not recorded.
    """
    rng = np.random.default_rng(seed)
    n_herds = max(n_animals // (YEARS * HERD_SIZE), 2)
    cohort = n_herds * HERD_SIZE
    size = YEARS * cohort
    year, within = np.divmod(np.arange(size), cohort)
    herd, is_male = within // HERD_SIZE, within % 2 == 1
    sire, dam, popularity = np.full(size, -1), np.full(size, -1), np.zeros(size)
    value = rng.normal(0, ADDITIVE_VARIANCE**0.5, size)
    for now in range(YEARS):
        born = np.flatnonzero(year == now)
        if now >= 2:
            use = popularity * (year >= now - 7) * (year <= now - 2)
            sire[born] = rng.choice(size, cohort, p=use / use.sum())
            source = np.where(rng.random(cohort) < 0.05, rng.permutation(herd[born]), herd[born])
            dam_year = rng.integers(max(now - 7, 0), now - 1, cohort)
            place = 2 * rng.integers(HERD_SIZE // 2, size=cohort)
            dam[born] = dam_year * cohort + source * HERD_SIZE + place
            value[born] = 0.5 * (value[sire[born]] + value[dam[born]]) + value[born] * 0.5**0.5
        bulls = born[is_male[born]]
        # Bulls are chosen for another trait, so this one is not under selection.
        chosen = rng.choice(bulls, max(len(bulls) // 50, 2), replace=False)
        popularity[chosen] = rng.lognormal(0, 1, len(chosen))
    sire[rng.random(size) < 0.05] = -1
    age = rng.normal(size=size)
    eta = -1 + 0.5 * age + value + rng.normal(0, HERD_VARIANCE**0.5, n_herds)[herd]
    animals = pd.DataFrame({"animal": np.arange(size), "sire": sire, "dam": dam})
    records = animals[["animal"]].assign(herd=herd, age=age, y=rng.logistic(size=size) < eta)
    return animals, records[year >= 2], value


def prepare(animals, method):
    """Warm up, and return the fit to time."""
    import sparseglmm as sg

    def run(parents, records, truth):
        start = time.perf_counter()
        related = sg.pedigree(parents)
        pedigree_seconds = time.perf_counter() - start
        options = {"method": method, "covariance": {"animal": related}, "progress": False}
        fit = sg.fit(FORMULA, records, "binomial", **options)
        predicted = fit.random_effects["animal"]["Intercept"].sort_index()
        return {
            "pedigree_seconds": pedigree_seconds,
            "variance": float(fit.cov_re["animal"].iloc[0, 0]),
            "accuracy": float(np.corrcoef(predicted, truth)[0, 1]),
            "converged": fit.converged,
            "solver": fit.solver,
        }

    run(*simulate(2000))
    population = simulate(animals)
    return lambda: run(*population)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--animals", type=int, default=100_000)
    parser.add_argument("--methods", nargs="+", default=["laplace", "pql"])
    options = parser.parse_args()
    table = []
    for method in options.methods:
        arguments = {"animals": options.animals, "method": method}
        found = measure_function("benchmarks.animal:prepare", arguments, limit=1800)
        if found.status != "ok":
            raise SystemExit(f"{method}: {found.status}\n{found.error}")
        values = found.values
        line = [method, values["solver"], f"{values['pedigree_seconds']:.2f}"]
        line += [f"{found.seconds:.1f}", f"{found.peak_bytes / 1e6:,.0f}"]
        line += [f"{values['variance']:.3f}", f"{values['accuracy']:.3f}", str(values["converged"])]
        table.append(line)
    header = ["method", "solver", "pedigree (s)", f"all, {options.animals:,} animals (s)"]
    header += ["peak MB", f"variance (true {ADDITIVE_VARIANCE:g})", "accuracy", "converged"]
    print(hardware(), markdown_table(header, table), sep="\n\n")


if __name__ == "__main__":
    main()
