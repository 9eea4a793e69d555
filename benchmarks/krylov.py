"""How far the Krylov solver lies from the direct one: `python -m benchmarks.krylov`."""

import argparse

import numpy as np

import sparseglmm as sg
from benchmarks import workloads
from sparseglmm.linalg.krylov import solver as krylov


def ratings(kind, n_rows, rng):
    """Gaussian ratings whose item effects are confounded with their neighbours'."""
    n_users, n_items = n_rows // 15, n_rows // 30
    user, x = rng.integers(n_users, size=n_rows), rng.normal(size=n_rows)
    item, formula = rng.integers(n_items, size=n_rows), "y ~ x + (1 | user) + (1 | item)"
    effects = rng.normal(size=(3, n_users))
    if kind == "local":
        item = (user // 2 + rng.integers(5, size=n_rows)) % n_items
        eta = effects[1, item]
    else:
        eta, formula = 0.4 * effects[1, item] + effects[2, item // 4], formula + " + (1 | shop)"
    y = eta + effects[0, user] + rng.normal(size=n_rows)
    return {"y": y, "x": x, "user": user, "item": item, "shop": item // 4}, formula, "gaussian"


def differences(data, formula, family):
    """The gaps in the estimates, their errors, the log-likelihood and the conditional errors."""
    fits = [sg.fit(formula, data, family, solver=s, progress=False) for s in ("auto", "krylov")]
    exact, found = (fit._estimate for fit in fits)
    assert exact.solver != "krylov", "too many rows for a direct solver"
    errors = np.sqrt(np.diag(exact.covariance))
    pairs = zip(*(fit.random_effects_se.values() for fit in fits), strict=True)
    conditional = [(ours / theirs).to_numpy().ravel() - 1 for theirs, ours in pairs]
    return (
        np.abs((found.x - exact.x) / errors).max(),
        np.abs(np.sqrt(np.diag(found.covariance)) / errors - 1).max(),
        abs(found.loglik - exact.loglik),
        max(np.sqrt(np.mean(gaps**2)) for gaps in conditional),
        max(np.abs(gaps).max() for gaps in conditional),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=30_000)
    parser.add_argument("--replicates", type=int, default=5)
    options = parser.parse_args()
    krylov._PROBE_BUDGET = 0  # as few probes as a large model gets
    designs = {
        "`crossed`: users and items at random": lambda seed: workloads.make(
            "crossed", options.rows, seed
        ),
        "items nested in shops of four": lambda seed: ratings(
            "shops", options.rows, np.random.default_rng(seed)
        ),
        "users who meet five neighbouring items": lambda seed: ratings(
            "local", options.rows, np.random.default_rng(seed)
        ),
    }
    print(
        "| design | estimates, in SEs | standard errors | log-likelihood "
        "| conditional SEs, typical | conditional SEs, worst |\n|---|---|---|---|---|---|"
    )
    for name, make in designs.items():
        gaps = np.max([differences(*make(seed)) for seed in range(options.replicates)], axis=0)
        print(
            f"| {name} | {gaps[0]:.3f} | {gaps[1]:.2%} | {gaps[2]:.2f} "
            f"| {gaps[3]:.2%} | {gaps[4]:.1%} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
