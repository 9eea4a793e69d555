"""Fit many small, awkward, seeded models, and count what goes wrong.

python -m benchmarks.stress [--models 2000] [--first 0] [--method laplace] [--no-peer]
"""

import argparse
import sys
import time
import warnings
from collections import Counter
from importlib.util import find_spec

import numpy as np
import pandas as pd
from scipy import special

import sparseglmm as sg

LINKS = {
    "gaussian": ["identity"] * 4 + ["log"],
    "binomial": ["logit"] * 4 + ["probit", "cloglog", "loglog"],
    "poisson": ["log"] * 4 + ["sqrt", "identity"],
    "gamma": ["log", "log", "inverse"],
    "exponential": ["log"],
    "inverse_gaussian": ["log"],
    "negative_binomial": ["log"],
    "negative_binomial1": ["log"],
    "beta_binomial": ["logit", "probit"],
    "ordinal": ["logit", "probit", "cloglog"],
    "multinomial": ["logit"],
    "conditional_logit": ["logit"],
}
FAMILIES = [*LINKS, *["gaussian", "binomial", "binomial", "poisson"] * 2]
STRUCTURES = [
    *["(1 | g)"] * 2,
    *("(x | g)", "(x || g)", "(0 + x | g)", "(x + z | g)"),
    *("(1 | top) + (1 | g)", "(1 | g) + (1 | item)", "(x | g) + (1 | item)"),
]
#: Canonical links, for which the peer's expected information gives the same Laplace likelihood.
SHARED_WITH_PEER = {("gaussian", "identity"), ("binomial", "logit"), ("poisson", "log")}
FAULTS = ("crashed", "NaN reported as converged", "lower than glmm by more than 0.01")


def make(seed):
    """A data frame, and the arguments of a fit to it."""
    rng = np.random.default_rng(seed)
    family = FAMILIES[rng.integers(len(FAMILIES))]
    link, bars = str(rng.choice(LINKS[family])), str(rng.choice(STRUCTURES))
    n_groups = rng.choice([3, 5, 10, 25, 60])
    sizes = 1 + rng.poisson(rng.choice([1, 3, 10, 25]) * rng.gamma(2, 0.5, n_groups))
    g = np.repeat(np.arange(n_groups), sizes)
    n_rows = len(g)
    x, z, item = rng.normal(size=n_rows), rng.normal(size=n_rows), rng.integers(6, size=n_rows)
    sd = rng.choice([0, 0.3, 1, 2], size=4, p=[0.25, 0.3, 0.3, 0.15])
    u = sd[:, None] * rng.normal(size=(4, n_groups + 6))
    eta = rng.normal() + 0.5 * x + u[0, g] + 0.5 * u[1, g] * x * ("x" in bars)
    eta += u[2, item] * ("item" in bars) + u[3, g // 2] * ("top" in bars)
    data = pd.DataFrame({"g": g, "top": g // 2, "item": item, "z": z})
    data["x"] = x * rng.choice([1, 1, 1, 100, 0.01]) + rng.choice([0, 0, 0, 3])
    data["f"] = rng.choice(list("abc"), n_rows)
    response = _respond(data, family, link, eta, rng)
    formula = f"{response} ~ x{rng.choice(['', ' + f', ' + z'])} + {bars}"
    if family == "conditional_logit":
        formula = "y ~ x + z + strata(g) + (0 + x | top)" + " + (1 | item)" * ("item" in bars)
    return data, {"formula": formula, "family": family, "link": link}


def _respond(data, family, link, eta, rng):
    mean = np.exp(eta if link == "log" else 2 + 0.1 * eta)
    if "binomial" in family and "negative" not in family:
        trials = rng.integers(1, 12, len(eta)) if family != "binomial" or rng.random() < 0.4 else 1
        noise = rng.choice([0, 1]) * rng.normal(size=len(eta)) * (family != "binomial")
        data["y"] = rng.binomial(trials, special.expit(eta + noise))
        data["failures"] = trials - data["y"]
        return "cbind(y, failures)"
    if family == "gaussian":
        data["y"] = (eta if link == "identity" else mean + 3) + rng.normal(size=len(eta))
        data["y"] *= rng.choice([1, 1e4, 1e-4])
    elif family == "poisson":
        data["y"] = rng.poisson(mean * rng.choice([1, 1, 1, 1e4]))
    elif "negative" in family:
        shape = rng.choice([0.7, 5, 1e9])
        data["y"] = rng.poisson(rng.gamma(shape, mean / shape))
    elif family == "inverse_gaussian":
        data["y"] = rng.wald(np.exp(0.3 * eta), 5)
    elif family in ("gamma", "exponential"):
        shape = 1 if family == "exponential" else rng.choice([0.7, 5, 200])
        data["y"] = rng.gamma(shape, mean / shape)
    elif family == "multinomial":
        data["y"] = (np.outer(eta, [0, 1, -0.5]) + rng.gumbel(size=(len(eta), 3))).argmax(axis=1)
    else:
        cuts = [0] if family == "conditional_logit" else [-1.5, 0, 0.5, 2]
        data["y"] = np.digitize(eta + rng.logistic(size=len(eta)), cuts)
    return "y"


def peer_loglik(data, arguments):
    import glmm

    options = {"reml": False, "anova_test": "Wald", "satterthwaite": False}
    try:
        return glmm.fit(data, arguments["formula"], arguments["family"], **options).loglik
    except Exception:
        return np.nan


def run(seed, method, with_peer):
    """The outcomes of one model, and details if one is a fault."""
    data, arguments = make(seed)
    if method == "laplace" and arguments["family"] == "gaussian":
        arguments["reml"] = False
    try:
        fit = sg.fit(data=data, method=method, progress=False, **arguments)
        str(fit.summary())
    except sg.errors.SparseGLMMError as error:
        return ["refused with a message"], str(error)
    except Exception as error:
        return ["crashed"], repr(error)
    if not fit.converged:
        return ["warned of non-convergence"], fit._estimate.failure
    finite = np.isfinite(fit.params)
    numbers = [fit.bse[finite], *fit.cov_re.values()]
    numbers += [fit.fittedvalues, [fit.llf if method in ("laplace", "agq") else 0]]
    if fit.params.isna().any() or not all(np.isfinite(values).all(axis=None) for values in numbers):
        return ["NaN reported as converged"], ""
    outcomes = ["converged"] + ["converged on the boundary"] * fit.singular
    outcomes += ["converged with separation"] * (not finite.all())
    if not with_peer or (arguments["family"], arguments["link"]) not in SHARED_WITH_PEER:
        return outcomes, ""
    if np.isfinite(gap := fit.llf - peer_loglik(data, arguments)):
        outcomes += ["compared with glmm"] + ["higher than glmm by more than 0.01"] * bool(
            gap > 0.01
        )
        outcomes += [FAULTS[2]] * bool(gap < -0.01)
    return outcomes, f"{gap:.3f}" if gap < -0.01 else ""


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--method", default="laplace")
    parser.add_argument("--no-peer", action="store_true")
    args = parser.parse_args()
    with_peer = args.method == "laplace" and not args.no_peer and find_spec("glmm") is not None
    counts, started = Counter(dict.fromkeys(FAULTS, 0)), time.monotonic()
    warnings.simplefilter("ignore")
    for seed in range(args.first, args.first + args.models):
        outcomes, details = run(seed, args.method, with_peer)
        counts.update(outcomes)
        if details or set(outcomes) & set(FAULTS):
            data, arguments = make(seed)
            model = f"{len(data)} rows, {data['g'].nunique()} groups, {list(arguments.values())}"
            print(f"{seed}: {model}: {outcomes[-1]}: {details}", file=sys.stderr)
    print("| outcome | models |\n|---|---:|")
    for outcome, count in counts.most_common():
        print(f"| {outcome} | {count:,} |")
    print(f"\n{args.models:,} models in {time.monotonic() - started:.0f} s")
    return int(any(counts[fault] for fault in FAULTS))


if __name__ == "__main__":
    sys.exit(main())
