"""Every kind of fit that can be saved, and what a loaded one is asked.

The families, methods and covariance structures come from their tables.
"""

import warnings

import numpy as np
import pandas as pd
import pytest

import sparseglmm as sg
from results.test_every_result import KINDS as RESULTS
from results.test_every_result import MIXED, PLAIN, fitted
from sparseglmm.covariance.named import STRUCTURES
from sparseglmm.errors import SparseGLMMError, SparseGLMMWarning
from sparseglmm.methods.repeated.structures import STRUCTURES as ERRORS

SURVEY = sg.Survey(weights="w", psu="g")
FEW_DRAWS = {"method": "mcmc", "draws": 30, "warmup": 30, "chains": 2, "seed": 1}


def with_visits(data):
    """The rows of `mixed_data` that the kinds are fitted to."""
    return data[:150].assign(t=np.arange(150) % 10, visit=np.arange(150) % 5, u=np.cos(range(150)))


def from_dask(formula, family, then=lambda fit: fit, **options):
    def fit(data):
        frame = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=2)
        with pytest.importorskip("dask").config.set(scheduler="synchronous"):
            return then(sg.fit(formula, frame, family, **options))

    return fit


def from_statsmodels(data):
    formulas = pytest.importorskip("statsmodels.formula.api")
    return sg.adjust_se(formulas.poisson("count ~ x + arm", data).fit(disp=0), data["g"])


def animals(data):
    parents = {"animal": range(15), "sire": [None] * 5 + [0, 1] * 5, "dam": [None] * 5 + [2] * 10}
    related = sg.pedigree(pd.DataFrame(parents))
    return sg.fit("real" + MIXED, data, covariance={"g": related})


def areas(data):
    ring = sg.neighbours({g: [(g - 1) % 15, (g + 1) % 15] for g in range(15)})
    return sg.fit("count" + MIXED, data, "poisson", covariance={"g": ring})


def repeated(name):
    return fitted("real" + PLAIN, residual=f"{name}(visit | set)")


KINDS = {
    **RESULTS,
    **{
        f"columns {name}": fitted("real ~ x + (0 + C(w) | g)", covariance={"g": name})
        for name, structure in STRUCTURES.items()
        if structure.over_columns
    },
    **{
        f"levels {name}": fitted("real ~ x + (1 | g:t)", covariance={"g:t": name})
        for name, structure in STRUCTURES.items()
        if structure.over_levels
    },
    **{f"residual {name}": repeated(name) for name in ERRORS},
    "pedigree": animals,
    "neighbours": areas,
    "kenward roger": lambda data: sg.fit("real" + MIXED, data).kenward_roger(),
    "kenward roger residual": lambda data: repeated("ar1")(data).kenward_roger(),
    "slopes": fitted("real ~ x + arm + (x | g) + (1 | g:visit)"),
    "two terms": fitted("real ~ x + arm + (1 | g) + (0 + x | g) + (1 | t)"),
    "held variance": fitted("count" + MIXED, "poisson", fix_variance={"g": 0.5}),
    "splines": fitted(
        "real ~ bs(x, df=5) + cr(u, df=3) + poly(t, 2) * C(arm, Sum) + scale(w) + (1 | g)"
    ),
    "collinear": fitted("real ~ x + I(2 * x) + arm + I(arm == 'a') + (1 | g)"),
    "collinear nominal": fitted("grade" + PLAIN, "ordinal", nominal="~ arm"),
    "collinear cox": fitted(
        "Surv(positive, binary) ~ x + arm + g + strata(g)", "cox", ties="breslow"
    ),
    "dispersion formula": fitted("real" + MIXED, dispersion="~ arm + offset(u / 9)"),
    "precision weights": fitted("real" + MIXED, precision_weights="w"),
    "known variance": fitted("real" + MIXED, known_variance="w"),
    "reference": fitted("kind" + PLAIN, "multinomial", reference="q"),
    "held power": fitted("I(positive * binary)" + PLAIN, sg.families.Tweedie(power=1.4)),
    "no extra zeros": fitted("w" + PLAIN, "poisson", zero_inflation="~ x"),
    "effect draws": fitted("count ~ x + arm + (x | g)", "poisson", keep_effects=True, **FEW_DRAWS),
    "quasi": fitted("cbind(count, w)" + PLAIN, "binomial", sg.quasi, variance="beta_binomial"),
    "quasi multinomial": fitted("kind" + PLAIN, "multinomial", sg.quasi, variance="unstructured"),
    "quasi formula": fitted("count" + PLAIN, "poisson", sg.quasi, dispersion="~ x"),
    "gee unstructured": lambda data: sg.gee(
        "real" + PLAIN, data, "set", correlation="unstructured", time="visit"
    ),
    "robust": lambda data: sg.robust_se(sg.fit("real" + PLAIN, data), "g", kind="CR2"),
    "robust cox": lambda data: sg.robust_se(
        sg.fit("Surv(positive, binary)" + PLAIN, data, "cox"), "g"
    ),
    "adjusted statsmodels": from_statsmodels,
    "survey ordinal": fitted("grade" + PLAIN, "ordinal", survey=SURVEY),
    "survey mixed": fitted("binary" + MIXED, "binomial", survey=SURVEY),
    "pooled": lambda data: sg.pool(
        [sg.fit("real" + MIXED, data.assign(real=data["real"] + k * data["u"])) for k in (0, 1, 2)]
    ),
    "dask": from_dask("count ~ scale(x) + arm + (1 | g/visit)", "poisson"),
    "dask survey": from_dask("binary" + PLAIN, "binomial", survey=SURVEY),
    "dask robust": from_dask("real" + PLAIN, "gaussian", lambda fit: sg.robust_se(fit, "g")),
}
#: Outputs that only some kinds have.
OWN = """df design_df design_aic design_effects model_bse variance masses masses_se mass_points
mass_points_se memberships n_groups correlation cic qic qicu dispersion_se scaled_deviance
diagnostics draws effect_draws missing_information""".split()
SHARED = """formula method reml solver nobs n_dropped dropped_columns converged singular llf aic bic
n_parameters df_resid deviance dispersion thresholds cov_re loadings variance_components
correlations random_effects random_effects_se""".split()


def new_rows(data):
    """Rows of fitted groups and of new ones, and some between the fitted times."""
    return data[:8].assign(g=[0] * 4 + [3, 3, 99, 99], t=[0, 1, 2, 3, 4.5, 0.2, 1, 2])


def questions(result, new):
    """What a loaded result must answer as the original does."""
    if getattr(result, "formula", "") is None:
        new, groups = np.ones((3, 1)), {"Z": [np.eye(15)[:3]]}
    else:
        groups = {}
    names = list(result.params.index[-2:])
    return {
        **{name: lambda name=name: getattr(result, name) for name in SHARED + OWN},
        "summary": lambda: str(result.summary(0.1)),
        "tidy": lambda: result.tidy(0.1),
        "covariance": result.cov_params,
        "submodels": lambda: {name: one.tidy() for name, one in result.submodels.items()},
        "limits": lambda: result.conf_int(0.1, parameters="all") if has_model(result) else None,
        "wald": lambda: result.wald_test(np.eye(len(result.params))[-len(names) :]).pvalue,
        "transform": lambda: result.transform(lambda p: p[names].sum() ** 2).tidy(),
        "anova": lambda: sg.anova(result).tidy(),
        "type 3": lambda: sg.anova(result, type=3).tidy(),
        "compare": lambda: sg.compare([result]),
        "predict": lambda: result.predict(new, **groups),
        "link": lambda: result.predict(new, scale="link", effects="zero"),
        "zero": lambda: result.predict_interval(new, effects="zero"),
        "average": lambda: result.predict_interval(new, effects="average", **groups),
        "means": lambda: result.marginal_means("arm").pairwise(adjust="none").tidy(),
        "means at": lambda: result.marginal_means(at={"x": [0, 1]}, scale="link").tidy(),
        "icc": lambda: result.icc(0.1),
        "median_odds_ratio": lambda: result.median_odds_ratio(0.1),
        "r_squared": lambda: result.r_squared(),
    }


def has_model(result):
    return isinstance(result, sg.FitResult)


def answers(result, new):
    """The answer to each question, of those that the result has and does not refuse."""
    found = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SparseGLMMWarning)
        for name, question in questions(result, new).items():
            try:
                found[name] = question()
            except SparseGLMMError:
                pass
            except AttributeError:
                if has_model(result) and name not in OWN:
                    raise
    return found


def fit_kind(kind, data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SparseGLMMWarning)
        return KINDS[kind](data)
