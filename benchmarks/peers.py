"""The packages that are compared: what each can fit, and how to start it."""

import shutil
import subprocess
from dataclasses import asdict, dataclass
from functools import cache
from importlib import metadata
from pathlib import Path

from benchmarks.harness import measure_command, measure_function

OURS = "sparseglmm"
WITHOUT_CHOLMOD = "sparseglmm-no-cholmod"
_GLM = ("gaussian", "binomial", "poisson", "negative_binomial")


@dataclass(frozen=True)
class Peer:
    package: str
    families: tuple[str, ...]
    in_r: bool = False
    #: Whether it fits regressions under a sampling design, in place of mixed models.
    is_design_based: bool = False


PEERS = {
    "glmm": Peer("glmm", _GLM),
    "gpboost": Peer("gpboost", _GLM),
    "gpboost-cholesky": Peer("gpboost", _GLM),
    "lme4": Peer("lme4", _GLM, in_r=True),
    "glmmTMB": Peer("glmmTMB", _GLM, in_r=True),
    "glmmTMB-parallel": Peer("glmmTMB", _GLM, in_r=True),
    "clmm": Peer("ordinal", ("ordinal",), in_r=True),
    "clogit": Peer("survival", ("conditional_logit",), in_r=True),
    "glum": Peer("glum", ("binomial",), is_design_based=True),
    "survey": Peer("survey", ("binomial",), in_r=True, is_design_based=True),
}


@cache
def installed_version(package, in_r=False):
    """The version of a Python or R package, or None where it is not installed."""
    if not in_r:
        try:
            return metadata.version(package)
        except metadata.PackageNotFoundError:
            return None
    if shutil.which("Rscript") is None:
        return None
    command = ["Rscript", "-e", f"cat(format(packageVersion('{package}')))"]
    return subprocess.run(command, capture_output=True, text=True).stdout.strip() or None


def _effect_count(model):
    return len(model.groups) + len(model.slopes)


def can_fit(name, model):
    """Whether the peer has the family and the method; some would fall back to another method."""
    if model.family not in PEERS[name].families:
        return False
    if PEERS[name].is_design_based:
        is_regression = model.design is not None and not model.groups
        return is_regression and (name == "survey" or "psu" in model.design)
    if model.design is not None:
        return False
    if model.method in (None, "laplace"):
        # With one effect, gpboost's default is already Cholesky.
        return name != "gpboost-cholesky" or _effect_count(model) > 1
    if model.method != "agq" or model.nodes is None or model.family == "gaussian":
        return False
    if name == "glmm":
        return len(model.groups) == 1 and model.nodes % 2 == 1
    scalar = _effect_count(model) == 1 and model.family != "negative_binomial"
    return name in ("lme4", "clmm") and scalar


def differences(name, model):
    """How what the peer computes differs from what was asked."""
    notes = []
    if name == "glum":
        notes.append("SEs ignore the strata")
    if name == "clogit":
        notes.append("different model: no random effects")
    if name.startswith("gpboost") and model.slopes:
        notes.append("different model: slope and intercept uncorrelated")
    if name == "gpboost" and _effect_count(model) > 1:
        notes.append("stochastic log-likelihood")
    if name == "lme4" and model.family != "gaussian":
        notes.append("SEs take the variances as known")
    return notes


def _is_in_r(name):
    return name in PEERS and PEERS[name].in_r


def write_data(frame, stem, names):
    """Save a data set in the forms that the named packages read."""
    frame.to_pickle(f"{stem}.pkl")
    if any(map(_is_in_r, names)):
        frame.to_csv(f"{stem}.csv", index=False)


def measure(name, model, data, warm_up, *, limit, repeat):
    """Time one package on the data sets that `write_data` saved under these two stems."""
    if not _is_in_r(name):
        files = {"data": f"{data}.pkl", "warm_up": f"{warm_up}.pkl"}
        arguments = {"package": name, "model": asdict(model), **files}
        return measure_function("benchmarks.fitters:prepare", arguments, limit=limit, repeat=repeat)
    formula = model.fixed_formula if name == "clogit" else model.formula
    command = ["Rscript", str(Path(__file__).with_name("peers.R")), name, formula, model.family]
    command += [str(model.nodes or 1), ",".join(model.groups), f"{data}.csv", f"{warm_up}.csv"]
    return measure_command([*command, str(repeat)], limit=limit, repeat=repeat)
