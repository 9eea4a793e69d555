"""Draws from the posterior of the coefficients, variances and random effects."""

from dataclasses import replace

import numpy as np

from sparseglmm._checks import check_count, check_flag
from sparseglmm._memory import require_memory
from sparseglmm._progress import advance
from sparseglmm._threads import parallel_map
from sparseglmm._types import Array
from sparseglmm.engine import laplace
from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part
from sparseglmm.engine.refit import generators
from sparseglmm.errors import ModelError
from sparseglmm.methods.mcmc.chain import Chain, VarianceProposal
from sparseglmm.methods.mcmc.named_priors import with_positions
from sparseglmm.methods.mcmc.posterior import Posterior, WorkingModel, linearise
from sparseglmm.methods.mcmc.priors import Coordinates, Priors, coefficient_prior
from sparseglmm.methods.mcmc.result import McmcEstimate, McmcResult

#: With fewer rows the time goes to Python itself, and threads only slow one another.
_THREADED_ROWS = 20_000


def estimate(model: Model, settings: Settings) -> Estimate:
    """Sample the posterior. The estimates are its means."""
    options = settings.options
    n_draws = check_count("draws", options["draws"], 10)
    n_chains = check_count("chains", options["chains"])
    warmup = check_count("warmup", options["warmup"], 0)
    streams = list(generators(options["seed"], n_chains + 1))
    _check_model(model, settings)
    record = _Record(model, n_chains, n_draws, check_flag("keep_effects", options["keep_effects"]))
    posterior, proposal = _prepare(model, settings, streams[0])
    chains = [
        Chain(posterior._replace(part=posterior.part.twin()), proposal, warmup, rng)
        for rng in streams[1:]
    ]
    run = parallel_map if len(model.observations) >= _THREADED_ROWS else map
    for iteration in range(-warmup, n_draws):
        list(run(Chain.advance, chains))
        if iteration >= 0:
            record.add(iteration, chains, posterior.part)
        advance(f"draw {iteration + 1:,} of {n_draws:,}" if iteration >= 0 else "warm-up")

    flat = record.x.reshape(n_chains * n_draws, -1)
    x = posterior.coordinates.average(np.array(record.h))
    x[model.layout.beta] = flat[:, model.layout.beta].mean(axis=0)
    centred = flat - flat.mean(axis=0)
    return McmcEstimate(
        x=x,
        covariance=centred.T @ centred / (len(flat) - 1),
        loglik=None,
        description="Markov chain Monte Carlo",
        failure=None,
        n_iterations=warmup + n_draws,
        eta=record.eta / len(flat),
        solver=posterior.part.solver.name if model.terms else None,
        effects=tuple(record.means),
        effect_covariances=tuple(squares / (len(flat) - 1) for squares in record.squares),
        draws=record.x,
        effect_draws=record.effects,
    )


def _check_model(model: Model, settings: Settings) -> None:
    if model.family.predictor_names or not model.family.support.rows_are_independent:
        raise ModelError(
            'method="mcmc" is for families with one linear predictor and a likelihood for each '
            f"row. Fit the {model.family.name} family with "
            'its default method, which for all but cox is method="laplace".'
        )
    if settings.solver == "krylov":
        raise ModelError('method="mcmc" needs a Cholesky factor; use solver="auto".')


def _prepare(
    model: Model, settings: Settings, rng: np.random.Generator
) -> tuple[Posterior, VarianceProposal]:
    """The posterior and a first proposal, both shaped by the Laplace fit."""
    priors = settings.options["priors"] or Priors()
    coordinates, n_rows = Coordinates(model, priors), len(model.observations)
    solver = "exact" if settings.solver == "auto" else settings.solver
    if model.terms:
        levels = [np.arange(term.n_levels) for term in model.terms]
        part = Part(model, solver, np.arange(n_rows), levels, np.zeros(n_rows, np.int32))
    else:
        part = Part(model, solver, slice(None))
    fit = laplace.estimate(model, replace(settings, method=laplace.METHOD, options={}))
    auxiliary = part.auxiliary.predictors(fit.x[model.layout.alpha])
    working = WorkingModel(part, linearise(part, fit.eta, auxiliary))
    posterior = Posterior(part, coordinates, *coefficient_prior(model, priors), working)

    after_beta = slice(model.layout.beta.stop, None)
    x, covariance = fit.x, np.nan_to_num(fit.covariance, nan=0.0, posinf=0.0, neginf=0.0)
    if len(fit.unbounded) and model.auxiliary.size:
        x, covariance = _drawn_in(model, fit, covariance, coordinates.auxiliary.centre)
    values, vectors = np.linalg.eigh(covariance[after_beta, after_beta])
    root = vectors * np.sqrt(np.abs(values))
    points = np.tile(x, (100 + 10 * len(root), 1))
    points[:, after_beta] += rng.standard_normal((len(points), len(root))) @ root.T
    h = np.array([coordinates.coordinates(x) for x in points])
    centre = np.median(h, axis=0)
    h = np.clip(h, centre - 1.5, centre + 1.5)
    return posterior, VarianceProposal(h, coordinates.is_deviation)


def _drawn_in(model: Model, fit: Estimate, covariance: Array, centre: Array) -> tuple[Array, Array]:
    """The fit's normal approximation, once a prior has stopped alpha from running off."""
    alpha = model.layout.alpha
    covariance = covariance + 1e4 * fit.unbounded.T @ fit.unbounded
    gain = covariance[:, alpha] @ np.linalg.pinv(covariance[alpha, alpha] + np.eye(len(centre)))
    x = fit.x + gain @ (centre - fit.x[alpha])
    return x, covariance - gain @ covariance[alpha]


class _Record:
    """The draws of the parameters, and running moments of the random effects."""

    def __init__(self, model: Model, n_chains: int, n_draws: int, keep_effects: bool) -> None:
        self._model = model
        shapes = [(term.n_levels, term.structure.dim) for term in model.terms]
        self.effects: list[Array] | None = None
        if keep_effects:
            n_effects = sum(levels * dim for levels, dim in shapes)
            require_memory(
                16.0 * n_chains * n_draws * n_effects,
                f"Keeping {n_chains * n_draws:,} draws of {n_effects:,} random effects",
                "With keep_effects=False, only their means and standard deviations are kept.",
            )
            self.effects = [np.empty((n_chains, n_draws, *shape)) for shape in shapes]
        self.x = np.empty((n_chains, n_draws, model.layout.size))
        self.h: list[Array] = []
        self.eta = np.zeros(len(model.observations))
        self.means = [np.zeros(shape) for shape in shapes]
        self.squares = [np.zeros((*shape, shape[1])) for shape in shapes]

    def add(self, iteration: int, chains: list[Chain], part: Part) -> None:
        for number, chain in enumerate(chains):
            conditional, draw = chain.conditional, chain.draw
            self.x[number, iteration] = conditional.x
            self.x[number, iteration, part.layout.beta] = draw.beta
            self.h.append(conditional.h)
            self.eta += draw.eta
            for block in part.blocks:
                term = block.term
                factor = self._model.terms[term].scaling @ conditional.parameters.factors[term]
                effects = block.of_columns(draw.effects) @ factor.T
                if self.effects is not None:
                    self.effects[term][number, iteration] = effects
                change = effects - self.means[term]
                self.means[term] += change / len(self.h)
                self.squares[term] += change[:, :, None] * (effects - self.means[term])[:, None]


METHOD = Method(
    "mcmc",
    estimate,
    options={
        "draws": 1000,
        "chains": 4,
        "warmup": 500,
        "seed": None,
        "priors": None,
        "keep_effects": True,
    },
    resolve_names=with_positions,
    result_class=McmcResult,
    is_bayesian=True,
)
