"""`method="auto"`: the cheapest of Laplace, EP and quadrature that these data allow."""

from dataclasses import replace

import numpy as np

from sparseglmm._types import Array
from sparseglmm.engine import laplace
from sparseglmm.engine.estimate import Estimate, Method, Settings
from sparseglmm.engine.marginal import conditional_modes
from sparseglmm.engine.model import Model
from sparseglmm.engine.optimise import Optimum
from sparseglmm.engine.problem import Problem
from sparseglmm.engine.start import find_start
from sparseglmm.errors import ModelError, SparseGLMMWarning, TooLargeError, warn
from sparseglmm.methods.auto import gaps
from sparseglmm.methods.auto.verdict import Verdict, judge
from sparseglmm.methods.ep import estimate as ep
from sparseglmm.methods.ep.objective import PropagationObjective
from sparseglmm.methods.quadrature import agq
from sparseglmm.methods.quadrature import search as quadrature

#: The methods that can be chosen, the most accurate first.
CANDIDATES = (agq.METHOD, ep.METHOD, laplace.METHOD)
#: The share of a variance that each may miss. The step from Laplace to EP costs little, and that
#: from EP to quadrature much.
_LAPLACE_SHARE, _EP_SHARE = 0.01, 0.025
#: In very large data a smaller share is still this many standard errors. Quadrature then moves
#: the estimates until a Newton step of this decrement ends the search.
_SEEN_ERRORS, _LAST_STEP = 1.5, 1.0
#: An error that nothing can remove is a warning beyond this share and this many standard errors.
_GRAVE_SHARE, _GRAVE_ERRORS = 0.1, 0.5
#: One below this many standard errors is only mentioned.
_SLIGHT_ERRORS = 0.25
#: A Newton step that changes a variance by less than this share is a good start.
_TRUSTED_SHARE = 0.5
#: The Newton decrement at which Laplace's estimates are near enough to be judged.
_NEAR = 0.01
#: Quadrature is chosen only up to this many rows times points, at these nodes for each effect.
_AFFORDABLE_POINTS, _USUAL_NODES = 2e9, 7
_EP = "expectation propagation"
_EXACT = 'method="auto" had nothing to choose: the likelihood of this model is exact.'


def estimate(model: Model, settings: Settings) -> Estimate:
    """Fit a model, and record the settings of the method that was chosen."""
    if not model.terms or model.family.is_quadratic:
        exact = with_method(settings, laplace.METHOD)
        return _noted(exact.run(model), exact, _EXACT)
    return _Choice(Problem(model, settings.solver), settings, model).make()


def estimate_problem(problem: Problem, settings: Settings) -> Estimate:
    """As `estimate`, for a model that is reached only through its parts."""
    if not problem.level_counts or problem.family.is_quadratic:
        exact = with_method(settings, laplace.METHOD)
        return _noted(laplace.estimate_problem(problem, exact), exact, _EXACT)
    return _Choice(problem, settings, None).make()


def _weighted(model: Model, settings: Settings) -> Estimate:
    return _weighted_problem(Problem(model, settings.solver), settings)


def _weighted_problem(problem: Problem, settings: Settings) -> Estimate:
    chosen = with_method(settings, agq.METHOD)
    note = 'method="auto" chose "agq", the only method that can give a group a weight.'
    return _noted(quadrature.estimate_problem(problem, chosen, adaptive=True), chosen, note)


def _noted(found: Estimate, chosen: Settings, note: str) -> Estimate:
    return replace(found, chosen=chosen, notes=(*found.notes, note))


def with_method(settings: Settings, method: Method) -> Settings:
    """The same settings for another method, with that method's defaults."""
    return replace(settings, method=method, options=dict(method.options))


class _Choice:
    """Climbs from Laplace's estimates for as long as a better likelihood would move them."""

    def __init__(self, problem: Problem, settings: Settings, model: Model | None) -> None:
        self._problem, self._settings, self._model = problem, settings, model
        self._start = find_start(problem)
        self._laplace = laplace.make_objective(problem, self._start, settings)
        self._ep_obstacle = ep.family_obstacle(problem.family) or ep.solver_obstacle(problem)
        self._reasons: list[str] = []

    def make(self) -> Estimate:
        self._laplace.rough_decrement = _NEAR
        near = self._laplace.maximise(self._settings.max_iterations, measure=False)
        verdict = self._judge_laplace(near)
        self._record("Laplace's", verdict)
        if verdict is not None and verdict.share < _LAPLACE_SHARE:
            return self._chosen(laplace.METHOD, self._finish_laplace(near))
        found = None
        if self._ep_obstacle is None and (found := self._propagate(near, verdict)) is not None:
            nested = self._gap_to_quadrature(ep.METHOD, found.x)
            gap = nested or self._gap_term_by_term(ep.METHOD, found.x, found)
            verdict = gap and judge(self._problem.layout, found.x, found.covariance, gap)
            self._record(f"{_EP}'s", verdict)
            if verdict is not None and verdict.share < _EP_SHARE:
                is_seen = nested is not None and verdict.errors > _SEEN_ERRORS
                return (is_seen and self._polish(found, verdict)) or self._chosen(ep.METHOD, found)
        best = found.x if found is not None else None if near.failure else near.x
        if (integrated := self._integrate(best)) is not None:
            return self._chosen(agq.METHOD, integrated)
        if found is not None:
            return self._chosen(ep.METHOD, found, self._shortfall(verdict))
        return self._chosen(laplace.METHOD, self._finish_laplace(near), self._shortfall(verdict))

    def _record(self, whose: str, verdict: Verdict | None) -> None:
        if verdict is not None:
            self._reasons.append(f"From {whose} maximum, {verdict}.")

    def _judge_laplace(self, near: Optimum) -> Verdict | None:
        if near.failure is not None:
            return None
        problem, start = self._problem, self._start._replace(x=near.x)
        if self._ep_obstacle is not None:
            return self._judge(laplace.METHOD, near.x, near.covariance)
        if (gap := self._gap_to_quadrature(laplace.METHOD, near.x)) is not None:
            return judge(problem.layout, near.x, near.covariance, gap)
        gap = gaps.gap_to(gaps.settings_for(ep.METHOD), _EP, problem, start, laplace.METHOD)
        verdict = None if gap is None else judge(problem.layout, near.x, near.covariance, gap)
        if gap is None or verdict is None or verdict.share >= _LAPLACE_SHARE:
            return verdict
        # With very large variances the two can agree, and both be wrong.
        if (further := self._gap_term_by_term(ep.METHOD, near.x)) is None:
            return verdict
        gap = gaps.Gap(gap.gradient + further.gradient, f"{gap.reference} and {further.reference}")
        return judge(problem.layout, near.x, near.covariance, gap)

    def _judge(self, method: Method, x: Array, covariance: Array) -> Verdict | None:
        gap = self._gap_to_quadrature(method, x) or self._gap_term_by_term(method, x)
        return None if gap is None else judge(self._problem.layout, x, covariance, gap)

    def _gap_to_quadrature(self, method: Method, x: Array) -> gaps.Gap | None:
        return gaps.gap_to_quadrature(self._problem, self._start._replace(x=x), method)

    def _gap_term_by_term(
        self, method: Method, x: Array, found: Estimate | None = None
    ) -> gaps.Gap | None:
        if self._model is None:
            return None
        if found is None:
            self._laplace.evaluate(x, _NEAR)
        modes = conditional_modes(self._problem, x) if found is None else vars(found)
        start = self._start._replace(x=x)
        return gaps.gap_term_by_term(self._model, start, method, modes["eta"], modes["effects"])

    def _finish_laplace(self, near: Optimum) -> Estimate:
        limit = self._settings.max_iterations
        if near.failure is not None:
            return laplace.estimate_problem(self._problem, self._settings_of(laplace.METHOD))
        optimum = self._laplace.maximise(limit, near.x, near.covariance)
        optimum = optimum._replace(n_iterations=near.n_iterations + optimum.n_iterations)
        return self._laplace.estimate(optimum, "maximum likelihood (Laplace)")

    def _start_from(self, x: Array | None) -> Array:
        """x, with the first start's variances where its own are near the stationary point at 0."""
        start = self._start.x
        if x is None:
            return start
        is_clear = abs(x) > 0.3 * abs(start)
        is_clear[self._problem.layout.fixed] = True
        return np.where(is_clear, x, start)

    def _propagate(self, near: Optimum, verdict: Verdict | None) -> Estimate | None:
        """None if it fails."""
        objective = PropagationObjective(self._problem, self._start)
        x, inverse = self._start_from(None if near.failure else near.x), None
        is_small = verdict is not None and verdict.share < _TRUSTED_SHARE
        if verdict is not None and is_small and np.array_equal(x, near.x):
            x, inverse = x + verdict.step, near.covariance
        optimum = objective.maximise(self._settings.max_iterations, x, inverse)
        if optimum.failure is None:
            return objective.estimate(optimum, ep.DESCRIPTION)
        self._reasons.append(f"Expectation propagation failed: {optimum.failure.split(';')[0]}.")
        return None

    def _polish(self, found: Estimate, verdict: Verdict) -> Estimate | None:
        """Quadrature's maximum, a short step from EP's, whose curvature serves. None on failure."""
        problem, nodes = self._problem, gaps.NODES[gaps.n_effects(self._problem)]
        if not self._is_affordable(nodes):
            return None
        settings = replace(self._settings_of(agq.METHOD), options={"nodes": nodes})
        try:
            objective = quadrature.make_objective(problem, self._start, settings, adaptive=True)
        except (ModelError, TooLargeError):  # only the sample was nested
            return None
        objective.rough_decrement, objective.max_rounds = _LAST_STEP, 1
        x, covariance = found.x + verdict.step, found.covariance
        optimum = objective.maximise(settings.max_iterations, x, covariance, measure=False)
        if optimum.failure is not None:
            return None
        steps = found.n_iterations + optimum.n_iterations
        optimum = objective.snap(optimum._replace(covariance=covariance, n_iterations=steps))
        description = f"maximum likelihood (adaptive quadrature, {nodes} nodes)"
        polished = objective.estimate(optimum, description, nodes=nodes)
        curvature = f"The curvature behind the standard errors is that of {_EP}."
        return replace(self._chosen(agq.METHOD, polished, curvature), chosen=settings)

    def _is_affordable(self, nodes: int) -> bool:
        n_points = float(nodes) ** gaps.n_effects(self._problem)
        return len(self._problem.model.observations) * n_points <= _AFFORDABLE_POINTS

    def _integrate(self, x: Array | None) -> Estimate | None:
        """None if quadrature cannot take the model, or would take too long."""
        problem = self._problem
        if x is None and not ep.has_unbounded_predictor(problem.family):
            return None  # a maximum on the edge of the link's range has nodes beyond it
        if not self._is_affordable(_USUAL_NODES):
            return None
        settings, start = self._settings_of(agq.METHOD), self._start._replace(x=self._start_from(x))
        try:
            return quadrature.estimate_problem(problem, settings, adaptive=True, start=start)
        except (ModelError, TooLargeError):  # the terms are not nested, or have many effects
            return None

    def _shortfall(self, verdict: Verdict | None) -> str:
        """The sentence for a fit that is not known to be accurate; a warning too, if far off."""
        obstacles = "quadrature needs nested, independent terms with few effects"
        if not ep.has_unbounded_predictor(self._problem.family):
            obstacles += ", and means well inside the link's range"
        if self._ep_obstacle is not None:
            obstacles = f"{self._ep_obstacle}, and {obstacles}"
        if verdict is None:
            return (
                f"Its accuracy could not be measured: {obstacles}. Variances may be too small "
                "where groups have few categorical responses."
            )
        if verdict.errors < _SLIGHT_ERRORS:
            return f"That error is small beside the standard errors, and remains: {obstacles}."
        text = (
            f"No method is accurate here, and that error remains: {obstacles}. "
            'method="mcmc" has no such error, for the families that it takes.'
        )
        if verdict.share > _GRAVE_SHARE and verdict.errors > _GRAVE_ERRORS:
            warn(
                f'method="auto" found no accurate method for this model: {verdict}. See the '
                "notes of the summary.",
                SparseGLMMWarning,
            )
        return text

    def _settings_of(self, method: Method) -> Settings:
        return with_method(self._settings, method)

    def _chosen(self, method: Method, found: Estimate, *remarks: str) -> Estimate:
        note = " ".join([f'method="auto" chose "{method.name}".', *self._reasons, *remarks])
        return _noted(found, self._settings_of(method), note)


METHOD = Method(
    "auto",
    estimate,
    reml="gaussian",
    estimate_problem=estimate_problem,
    takes_survey=True,
    for_weighted_groups=Method("auto", _weighted, estimate_problem=_weighted_problem),
)
