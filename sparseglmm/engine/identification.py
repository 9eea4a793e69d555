"""Variances that the design cannot identify, from the null space of their information matrix.

With V the covariance of the linear predictor and M the projection off the fixed effects, the
information is trace(P dV_j P dV_k) / 2. It is singular exactly where the matrices M dV_j M are
linearly dependent, whatever the estimates are. So it is taken at an ordinary point, since a zero
variance would hide a dependence or feign one, and for random responses, which keep every exact
dependence and cost a few passes over the rows.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from sparseglmm._types import Array
from sparseglmm.engine.estimate import Estimate, Ridge, Settings
from sparseglmm.engine.layout import Layout
from sparseglmm.engine.model import Model
from sparseglmm.engine.part import Part
from sparseglmm.engine.problem import Problem

#: Information below this share of a term's largest is none.
_NONE = 1e-10
#: The share of a term that fixed effects may leave of it by rounding, with a wide margin.
_ABSORBED = 1e-12
#: A parameter with less than this share of a flat direction plays no part in it.
_INVOLVED = 1e-4
#: Up to this many rows, a fit that has no likelihood to show its curvature is always examined.
_ALWAYS = 20_000
#: A variance whose root is this many standard errors from zero is plainly identified.
_PLAIN = 4.0


def with_ridges(
    model: Model,
    settings: Settings,
    estimate: Estimate,
    problem: Problem | None = None,
    *,
    is_weighted: bool = False,
) -> Estimate:
    """The estimate, with the variances that it cannot tell apart.

    `problem` holds the rows if the model does not. With `is_weighted`, the estimate is that of a
    weighted copy of the model.
    """
    layout, n_rows = model.layout, len(model.observations)
    if layout.random.start == layout.size or estimate.effect_distribution is not None:
        return estimate
    if model.family.support.has_risk_sets:  # the rows of a set share slots; a stratum has too many
        return estimate
    counts = problem.level_counts if problem else [term.n_levels for term in model.terms]
    n_effects = max(n * s.dim for n, s in zip(counts, layout.structures, strict=True))
    # An approximation, or a weight taken for a count, can feign knowledge of a row's own effect.
    may_feign = n_effects >= n_rows and (is_weighted or _has_latent_error(model))
    is_trusted = not may_feign and (estimate.loglik is not None or n_rows > _ALWAYS)
    if is_trusted and not estimate.failure and _is_plain(model, estimate):
        return estimate
    return replace(estimate, ridges=find_ridges(problem or Problem(model, settings.solver)))


def _is_plain(model: Model, estimate: Estimate) -> bool:
    """Whether the fit's own information already shows every variance to be identified."""
    layout, errors = model.layout, np.sqrt(np.diag(estimate.covariance))
    for structure, theta in zip(layout.structures, layout.theta, strict=True):
        smallest = np.linalg.svd(structure.factor(estimate.x[theta]), compute_uv=False)[-1]
        if not (_PLAIN * errors[theta] < smallest).all():
            return False
    others = [layout.alpha] * model.family.is_quadratic + layout.rho
    return all((_PLAIN * errors[span] < 2).all() for span in others)


def _has_latent_error(model: Model) -> bool:
    """Whether the response cuts a latent variable, whose error only fixes the scale."""
    support = model.family.support
    is_cut = support.is_categorical and support.rows_are_independent
    return is_cut and model.family.n_predictors == 1 and model.family.link.is_unitless


def find_ridges(problem: Problem) -> tuple[Ridge, ...]:
    """Each set of variance parameters that can change together and keep the likelihood."""
    layout, model = problem.layout, problem.model
    x = _ordinary_point(layout)
    has_latent_error = _has_latent_error(model)
    n_residual = model.auxiliary.size if model.family.is_quadratic else int(has_latent_error)
    # A term with few levels shows only a few of its dimensions to each response.
    pairs = zip(layout.structures, problem.level_counts, strict=True)
    n_probes = max(-(-4 * structure.dim // count) for structure, count in pairs)
    n_probes += 1 + (len(model.observations) < 100)
    products, n_rows = problem.sum(_fixed_products, n_probes)
    fitted = products / n_rows
    totals = problem.sum(_variate_products, x, fitted, n_residual)
    whole, adjusted, with_fixed = totals
    # A slope far from its origin is mostly absorbed, so what is left is the measure of the rest.
    sizes = np.maximum(np.diag(adjusted), _ABSORBED * np.diag(whole))
    adjusted = adjusted - np.einsum("jpa,kpa->jk", with_fixed, with_fixed) / n_rows

    spans = [slice(0, n_residual)]
    shift = n_residual - layout.random.start
    spans += [slice(span.start + shift, span.stop + shift) for span in layout.theta + layout.rho]
    scale = np.ones(len(whole))
    for span in spans:
        scale[span] = np.sqrt(sizes[span].max(initial=0.0)) or 1.0
    whole, adjusted = (matrix / scale / scale[:, None] for matrix in (whole, adjusted))
    values, vectors = np.linalg.eigh(np.nan_to_num(adjusted))
    flat = vectors[:, values < _NONE]
    if not flat.size:
        return ()

    projection = flat @ flat.T
    linked = np.abs(projection) > _INVOLVED**2
    for span in spans:  # a term's parameters are described together
        involved = linked.diagonal()[span]
        linked[span, span] |= np.outer(involved, involved)
    groups = connected_components(linked, directed=False)[1]
    ridges = []
    for group in dict.fromkeys(groups[linked.diagonal()]):
        members = groups == group
        values, vectors = np.linalg.eigh(projection * members * members[:, None])
        directions = vectors[:, values > 0.5].T
        needs_fixed = np.trace(directions @ whole @ directions.T) > 100 * _NONE
        is_involved = np.linalg.norm(directions, axis=0) > _INVOLVED
        changes = [
            _changed_entries(model, term, x, (directions * is_involved)[:, spans[1 + term]])
            for term in range(len(model.terms))
        ]
        of_levels = [bool(is_involved[span].any()) for span in spans[1 + len(model.terms) :]]
        of_residual = bool(is_involved[:n_residual].any())
        ridges.append(
            Ridge(
                entries=tuple(changes),
                level_correlations=tuple(of_levels),
                residual=of_residual and not has_latent_error,
                latent_error=of_residual and has_latent_error,
                fixed_effects=bool(needs_fixed),
            )
        )
    return tuple(ridges)


def _ordinary_point(layout: Layout) -> Array:
    """Parameters at which no variance is zero and no two are alike."""
    rng, x = np.random.default_rng(0), np.zeros(layout.size)
    x[layout.alpha] = rng.uniform(0.1, 0.3, layout.alpha.stop - layout.alpha.start)
    for structure, theta in zip(layout.structures, layout.theta, strict=True):
        x[theta] = structure.start(rng.uniform(0.8, 1.2, structure.dim))
        x[theta] += rng.uniform(-0.05, 0.05, structure.n_parameters)
    for precision, rho in zip(layout.precisions, layout.rho, strict=True):
        if precision is not None:
            x[rho] = precision.start()
    return x


def _changed_entries(model: Model, position: int, x: Array, directions: Array) -> Array:
    """Which entries of a term's G, on the user's scale, change along some directions of theta."""
    term = model.terms[position]
    slopes = term.structure.covariance(x[model.layout.theta[position]], term.scaling)[1]
    sizes = np.linalg.norm(term.scaling, axis=1)
    changes = np.linalg.norm(np.tensordot(directions, slopes, 1), axis=0) / np.outer(sizes, sizes)
    return changes > _INVOLVED * changes.max()


def _is_used(part: Part) -> Array:
    """1 for the rows over which X is orthonormal, and 0 for those without weight or trials."""
    trials = part.obs.trials
    return (part.obs.weighted(np.ones(len(part.obs)) if trials is None else trials) > 0) * 1.0


def _probes(part: Part, count: int) -> Array:
    probes = np.random.default_rng(1).uniform(-1, 1, (count, part.n_predictors, len(part.obs)))
    return (probes * _is_used(part)).reshape(count, -1)


def _with_fixed(part: Part, vectors: Array) -> Array:
    """Products with the orthonormal columns that the fixed effects span, along the last axis."""
    if not part.family.support.rows_are_independent:
        return np.zeros((*vectors.shape[:-1], 0))
    products = part.fixed_gradient(vectors)
    if part.family.has_intercept:
        return products
    return np.concatenate([products, vectors.sum(axis=-1, keepdims=True)], axis=-1)


def _fixed_products(part: Part, n_probes: int) -> tuple[Array, float]:
    return _with_fixed(part, _probes(part, n_probes)), float(_is_used(part).sum())


def _centred(part: Part, vectors: Array) -> Array:
    """Less their means in each set, to which a conditional likelihood is blind."""
    if part.family.support.rows_are_independent:
        return vectors
    starts = part.obs.unit_starts
    means = np.add.reduceat(vectors, starts[:-1], axis=-1) / np.diff(starts)
    return vectors - np.repeat(means, np.diff(starts), axis=-1)


def _variate_products(
    part: Part, x: Array, fitted: Array, n_residual: int
) -> tuple[Array, Array, Array]:
    """Cross-products of dV w, those of dV M w, and the latter's products with the fixed effects."""
    layout, is_used = part.layout, np.tile(_is_used(part), part.n_predictors)
    residual, replicates = _residual_slopes(part, x, n_residual)
    size = n_residual + layout.size - layout.random.start
    whole, adjusted, with_fixed = np.zeros((size, size)), np.zeros((size, size)), []
    n_beta = layout.beta.stop
    for probe, coefficients in zip(_probes(part, len(fitted)), fitted, strict=True):
        projected = _centred(part, probe)
        if len(coefficients):
            beta = coefficients[:n_beta].reshape(layout.beta_shape)
            offset = part.fixed_predictor(np.zeros_like(beta))
            projected = probe - (part.fixed_predictor(beta) - offset) - coefficients[n_beta:].sum()
        variates = _variates(part, x, probe, residual) * is_used
        whole += variates @ variates.T
        variates = _centred(part, _variates(part, x, projected * is_used, residual) * is_used)
        adjusted += variates @ variates.T
        with_fixed.append(_with_fixed(part, variates))
    for products in (whole, adjusted):
        products[:n_residual, :n_residual] += (
            (residual * replicates) @ residual.T if n_residual else 0
        )
    return whole, adjusted, np.stack(with_fixed, axis=1)


def _residual_slopes(part: Part, x: Array, n_residual: int) -> tuple[Array, Array]:
    """The change of each row's residual variance with each parameter, and its hidden replicates.

    A row that stands for several shows the residual variance apart from any random effect.
    """
    obs = part.obs
    if not n_residual:
        return np.zeros((0, part.z.shape[1])), np.zeros(0)
    counts = obs.weighted(np.ones(len(obs)) if obs.trials is None else obs.trials)
    replicates = np.abs(counts - 1) * (counts > 0)
    if not part.family.is_quadratic:
        return np.ones((1, len(obs))), replicates
    predictors = part.auxiliary.predictors(x[part.layout.alpha])
    derivatives = part.family.evaluate(obs, np.zeros(len(obs)), predictors)
    assert derivatives.information is not None
    squares = np.where(counts > 0, derivatives.information**2, np.inf)
    return part.auxiliary.per_row(-derivatives.auxiliary().slope / squares), replicates


def _variates(part: Part, x: Array, probe: Array, residual: Array) -> Array:
    """dV probe for the residual parameters, then for each theta and rho."""
    layout, totals = part.layout, part.slots.transposed_times(part.z, probe)
    variates = np.zeros((len(residual) + layout.size - layout.random.start, len(probe)))
    variates[: len(residual)] = residual * probe
    for block in part.blocks:
        theta, rho = layout.theta[block.term], layout.rho[block.term]
        covariance, slopes = layout.structures[block.term].covariance(x[theta], np.eye(block.dim))
        related = block.of_columns(totals)
        by_rho: list[Array] = []
        if (precision := layout.precisions[block.term]) is not None:
            related, by_rho = precision.covariance_times(x[rho], related)
        positions = np.r_[theta, rho] + len(residual) - layout.random.start
        changes = [*(related @ slopes), *(change @ covariance for change in by_rho)]
        for position, change in zip(positions, changes, strict=True):
            effects = np.zeros(len(totals))
            block.of_columns(effects)[:] = change
            variates[position] = part.slots.times(part.z, effects)
    return variates
