"""Compound Poisson-gamma amounts, with a mass at zero.

The auxiliary predictors are log(phi) and, unless it is fixed, a logit of the power p. Derivatives
are first taken in s = log(r / q), where r = p - 1 and q = 2 - p.
"""

from numbers import Real

import numpy as np
from scipy import special

from sparseglmm._jit import inline, kernel
from sparseglmm._types import Array
from sparseglmm._vecmath import exp
from sparseglmm.errors import DataError, ModelError
from sparseglmm.families.base import AuxiliaryDerivatives, Observations, Predictors
from sparseglmm.families.links import POSITIVE_LINKS, BoundedLogit
from sparseglmm.families.rows import RowFamily, Tails, per_row
from sparseglmm.families.sums.tweedie_series import log_series
from sparseglmm.families.support import NONNEGATIVE

#: Nearer to its limits than this, the power's information is lost in rounding.
_POWER = BoundedLogit(1.0001, 1.9999)


class Tweedie(RowFamily):
    """Amounts that can be zero, with variance phi * mu ** power and a power between 1 and 2.

    Parameters
    ----------
    link : {"log", "identity", "inverse", "sqrt"}
    power : float, optional
        By default it is estimated.
    """

    name = "tweedie"
    links = POSITIVE_LINKS
    support = NONNEGATIVE
    scale = "log"
    auxiliary_names: tuple[str, ...] = ("dispersion", "power")
    shape_links = {"power": _POWER}

    def __init__(self, link: str | None = None, *, power: float | None = None) -> None:
        super().__init__(link)
        if power is None:
            return
        if not isinstance(power, Real) or not 1 < float(power) < 2:
            raise ModelError(
                f"power must be a number between 1 and 2, not {power!r}. The poisson family has "
                "the power 1, and the gamma family 2."
            )
        self.auxiliary_names, self.fixed_shapes = ("dispersion",), {"power": float(power)}

    def __repr__(self) -> str:
        return f"Tweedie(link={self.link.name!r}, power={self.fixed_shapes.get('power')})"

    @property
    def dispersion_multiplies_variance(self) -> bool:
        return True

    def power(self, auxiliary: Predictors) -> float:
        """p, which is the same in every row."""
        return self.fixed_shapes.get("power") or float(_POWER.inverse(auxiliary[1][0]))

    def natural_derivatives(self, obs: Observations, psi: Array, auxiliary: Predictors) -> Array:
        power = self.power(auxiliary)
        fixed = obs.remember(_without_mean, auxiliary[0], np.array(power))
        table = self._unit_table(obs, psi, power, np.exp(-auxiliary[0]), fixed[0])
        table[0] += fixed[1]
        return table

    def _unit_table(
        self, obs: Observations, psi: Array, power: float, precision: Array, scaled: Array
    ) -> Array:
        table, log_y = np.empty((4, len(psi))), obs.remember(_log_response)
        _tweedie(log_y, scaled, psi, per_row(precision, psi), power, *table)
        return table

    def natural_auxiliary(
        self, obs: Observations, psi: Array, auxiliary: Predictors
    ) -> AuxiliaryDerivatives:
        power, precision = self.power(auxiliary), per_row(np.exp(-auxiliary[0]), psi)
        scaled, _, by_phi, by_s, phi_phi, phi_s, s_s = obs.remember(
            _without_mean, auxiliary[0], np.array(power)
        )
        out = np.empty((3, len(auxiliary), len(psi)))
        np.negative(self._unit_table(obs, psi, power, precision, scaled)[:3], out=out[:, 0])
        information = {(0, 0): out[0, 0] - phi_phi}
        out[0, 0] += by_phi
        if len(auxiliary) > 1:
            second, log_y = np.empty(len(psi)), obs.remember(_log_response)
            _tweedie_power(log_y, scaled, psi, precision, power, *out[:, 1], second)
            r, q, logit = power - 1, 2 - power, auxiliary[1][0]
            slope = _POWER.inverse_slope(logit) / (r * q)  # of s
            bend = -slope * (np.tanh(logit / 2) + (q - r) * slope)
            information[1, 0] = (out[0, 1] - phi_s) * slope
            out[0, 1] += by_s
            information[1, 1] = -(second + s_s) * slope**2 - out[0, 1] * bend
            out[:, 1] *= slope
        return AuxiliaryDerivatives(out[0], out[1], out[2], information)

    def check_observations(self, obs: Observations) -> None:
        if not obs.weighted(obs.y).any():
            raise DataError(
                "The response is zero in every row, so the tweedie family cannot be fitted."
            )

    def cautions(self, auxiliary: Predictors) -> list[str]:
        power = self.power(auxiliary)
        if self.fixed_shapes or 1.001 < power < 1.999:
            return []
        advice = "The gamma family has that power, and the inverse_gaussian a larger one"
        if power < 1.5:
            advice = (
                "The likelihood has no maximum there if the responses are counts or rounded, so "
                "it and the dispersion mean nothing. Use a family for counts"
            )
        return [
            f"The power has run to its limit of {power:.0f}. {advice}; or fix the power, as in "
            "sg.families.Tweedie(power=1.5)."
        ]

    def constant(self, obs: Observations) -> Array:
        return -obs.remember(_log_response)

    def variance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        return np.exp(auxiliary[0]) * self.mean(eta) ** self.power(auxiliary)

    def start_mean(self, obs: Observations) -> Array:
        return 0.5 * (obs.y + (obs.y.mean() or 1.0))

    def start_auxiliary(self, obs: Observations, eta: Array) -> Array:
        start = np.zeros((len(self.auxiliary_names), 1))
        deviance = np.average(self.unit_deviance(obs, eta, list(start)), weights=obs.weights)
        if np.ptp(obs.y) == 0 and obs.y[0] > 0:
            raise DataError("The response does not vary, so its dispersion cannot be estimated.")
        start[0] = np.log(deviance)
        return start[:, 0]

    def unit_deviance(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Array:
        power = self.power(auxiliary)
        table = self._unit_table(obs, self.natural(eta), power, np.ones(1), obs.y ** (2 - power))
        return np.maximum(-2 * table[0], 0.0)

    def deviance_scale(self, auxiliary: Predictors) -> Array:
        return np.exp(auxiliary[0])

    def _compound(self, eta: Array, auxiliary: Predictors) -> tuple[Array, float, Array]:
        """The mean number of gamma variables, and their shape and scale."""
        power, mean, phi = self.power(auxiliary), self.mean(eta), np.exp(auxiliary[0])
        r, q = power - 1, 2 - power
        return mean**q / (phi * q), q / r, phi * r * mean**r

    def tails(self, obs: Observations, eta: Array, auxiliary: Predictors) -> Tails:
        rate, shape, scale = self._compound(eta, auxiliary)
        is_zero, is_high = obs.y == 0, obs.y > self.mean(eta)
        far = np.where(is_high, 0.0, np.exp(-rate))
        for rows, tail in ((is_high, special.gammaincc), (~is_high & ~is_zero, special.gammainc)):
            far[rows] += _mixed_tail(tail, rate[rows], shape, obs.y[rows] / scale[rows])
        near = np.where(is_zero, -np.expm1(-rate), 1 - far)
        below = np.where(is_high, near, far * ~is_zero)
        return Tails(below, far * is_zero, np.where(is_high, far, near))

    def simulate(
        self, obs: Observations, eta: Array, auxiliary: Predictors, rng: np.random.Generator
    ) -> Array:
        rate, shape, scale = self._compound(eta, auxiliary)
        return np.asarray(rng.gamma(rng.poisson(rate) * shape, scale))


def _log_response(obs: Observations) -> Array:
    """log y, with 0 for a zero."""
    return np.log(np.where(obs.y > 0, obs.y, 1.0))


def _without_mean(obs: Observations, log_phi: Array, power: Array) -> Array:
    """y^q; then the log of the series, and its derivatives in log(phi) and s as `log_series`."""
    r, q, rows = float(power) - 1, 2 - float(power), np.flatnonzero(obs.y)
    log_y = obs.remember(_log_response)[rows]
    log_m = q * log_y - np.log(q) - (log_phi if len(log_phi) == 1 else log_phi[rows])
    value, by_l, by_s, l_l, l_s, s_s = log_series(log_m, q / r)
    slope, bend = r * (1 - q * log_y), r * q * (1 - (q - r) * log_y)  # of log m in s
    mixed = l_s + l_l * slope
    s_s += (l_s + mixed) * slope + by_l * bend
    out = np.zeros((7, len(obs)))
    columns = np.exp(q * log_y), value, -by_l, by_s + by_l * slope, l_l, -mixed, s_s
    for target, column in zip(out, columns, strict=True):
        target[rows] = column
    return out


def _mixed_tail(tail: np.ufunc, rate: Array, shape: float, y: Array) -> Array:
    """The sum over j > 0 of its Poisson probability times a gamma tail that is not near 1."""
    centre = np.exp((np.log(rate) + shape * np.log(y / shape)) / (1 + shape))
    stride = np.where(centre > 100, np.maximum(np.sqrt(centre / (1 + shape)) // 1.5, 1), 1)
    reach, total = 8 * np.sqrt(centre) + 12, np.zeros(len(y))
    j, rows = np.maximum(np.floor(centre - reach), 1), np.arange(len(y))
    while len(rows := rows[j[rows] <= centre[rows] + reach[rows]]):
        count = j[rows]
        mass = np.exp(count * np.log(rate[rows]) - rate[rows] - special.gammaln(count + 1))
        total[rows] += mass * tail(count * shape, y[rows])
        j += stride
    return total * stride


@inline
def _growth(c: float, x: float) -> tuple[float, float]:
    """exp(c x), and (exp(c x) - 1) / c without cancellation."""
    z = c * x
    value = exp(z)
    tail = 1 / 24 + z * (1 / 120 + z * (1 / 720 + z * (1 / 5040 + z / 40320)))
    series = x * (1.0 + z * (0.5 + z * (1 / 6 + z * tail)))
    return value, series if abs(z) < 0.05 else (value - 1.0) / c


@kernel
def _tweedie(
    log_y: Array,
    scaled: Array,
    psi: Array,
    precision: Array,
    power: float,
    loglik: Array,
    t: Array,
    b: Array,
    db: Array,
) -> None:
    r, q = power - 1.0, 2.0 - power
    for i in range(len(psi)):
        x, is_zero = psi[i] - log_y[i], scaled[i] == 0.0
        (down, fall), (up, rise) = _growth(r, -x), _growth(q, x)
        size = precision[i] * (1.0 if is_zero else scaled[i])
        seen, expected = 0.0 if is_zero else size * down, size * up
        loglik[i] = -expected / q if is_zero else -size * (fall + rise)
        t[i] = seen - expected
        b[i] = r * seen + q * expected
        db[i] = q * q * expected - r * r * seen


@kernel
def _tweedie_power(
    log_y: Array,
    scaled: Array,
    psi: Array,
    precision: Array,
    power: float,
    score: Array,
    cross: Array,
    slope: Array,
    second: Array,
) -> None:
    r, q = power - 1.0, 2.0 - power
    rq = r * q
    for i in range(len(psi)):
        x, is_zero = psi[i] - log_y[i], scaled[i] == 0.0
        (down, fall), (up, rise) = _growth(r, -x), _growth(q, x)
        size = precision[i] * (1.0 if is_zero else scaled[i])
        seen, expected = 0.0 if is_zero else size * down, size * up
        cross[i] = -rq * psi[i] * (seen - expected)
        slope[i] = rq * (seen - expected - psi[i] * (r * seen + q * expected))
        # The derivatives of `fall` in log r and of `rise` in log q. At a zero, only the latter's
        # exponential is left.
        rise = up / q if is_zero else rise
        fall, down = (0.0, 0.0) if is_zero else (fall, down)
        fall1, rise1 = -x * down - fall, x * up - rise
        fall2, rise2 = r * x * x * down - fall1, q * x * x * up - rise1
        value, first, tilt = fall + rise, q * fall1 - r * rise1, -rq * log_y[i]
        bend = q * q * fall2 + r * r * rise2 - rq * (fall1 + rise1)
        score[i] = -size * (first + tilt * value)
        second[i] = -size * (bend + tilt * (2.0 * first + (tilt + q - r) * value))
