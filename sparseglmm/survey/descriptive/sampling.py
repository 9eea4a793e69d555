"""The estimates of a `Statistic` and their sampling covariance, from sums over partitions."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sparseglmm._groups import per_group
from sparseglmm._memory import require_memory
from sparseglmm._types import Array
from sparseglmm.survey import sums
from sparseglmm.survey.descriptive.rows import Rows
from sparseglmm.survey.descriptive.statistic import Statistic
from sparseglmm.survey.parts import Parts
from sparseglmm.survey.sample import Reading
from sparseglmm.survey.stages import StageSums, covariance_of_stages
from sparseglmm.survey.strata import Strata
from sparseglmm.survey.sums import Matrix
from sparseglmm.survey.variance import Spread

#: With this many more totals than estimates, the rows are mapped to the estimates first.
_SPARE_TOTALS = 500


class Domains(NamedTuple):
    """For each domain: its rows, their weight, and its degrees of freedom."""

    n_rows: Array
    sizes: Array
    df: Array
    #: Whether it lies in one sampled PSU, in which a mean or ratio shows no variance.
    in_one_psu: Array


class Sampled(NamedTuple):
    """What the design says of some estimates."""

    values: Array
    covariance: Array
    #: The variances if each domain's rows were a simple random sample, drawn with replacement.
    simple: Array
    domains: Domains
    df: float
    description: str
    n_dropped: int
    #: (replicates, estimates), with the rule for their covariance.
    replicates: tuple[Array, Spread] | None


class _Values:
    """A partition's rows with their matrix of values."""

    def __init__(self, rows: Rows, statistic: Statistic, columns: Callable[[Rows], Any]) -> None:
        self.rows, self.sample = rows, rows.sample
        self.matrix = statistic.values(rows, columns(rows) if len(rows.table) else ())
        self.domain = rows.domain_codes(statistic.domains)
        self.is_used = per_group(rows.table.rows, len(self.sample.frame), np.ones(1, bool))

    def counts(self, n_domains: int, n_strata: int) -> tuple[Any, ...]:
        n_dropped = int(self.sample.is_wanted.sum()) - len(self.domain)
        return (
            self.sample.weights @ self.matrix,
            np.bincount(self.domain, minlength=n_domains),
            np.bincount(self.domain, self.rows.weights, n_domains),
            self.sample.count_psus(self.is_used, n_strata),
            n_dropped,
        )

    def psus(self, n_domains: int) -> tuple[Array, Array, bool]:
        """Each pair of a stratum and a domain, each domain's PSUs, and if later stages count."""
        psu, domain = self.sample.psu[self.rows.table.rows].astype(np.int64), self.domain
        if len(self.sample.strata) < len(self.sample.layout.table):
            psu, domain = np.divmod(pd.unique(psu * n_domains + domain), n_domains)
        pairs = pd.unique(self.sample.strata[psu].astype(np.int64) * n_domains + domain)
        has_later = any(stage.reached.any() for stage in self.sample.later)
        return pairs, np.bincount(domain, minlength=n_domains), has_later

    def reduce(
        self, slopes: Matrix | None, strata: Strata | None
    ) -> tuple[Array, StageSums | None]:
        matrix, weights = self.matrix, self.sample.weights
        if slopes is not None:
            matrix = matrix @ slopes.T.tocsr()
        squares = sums.gram(matrix, weights)
        if strata is None:
            return squares, None
        return squares, self.sample.stages.reduce(sums.scaled_rows(matrix, weights), strata)

    def replicate_totals(self, count: int) -> tuple[Array]:
        sample = self.sample
        if sample.scheme is not None and not sample.steps:
            weighted = sums.scaled_rows(self.matrix, sample.weights)
            factors = sample.scheme.factors[1:]
            return (factors @ sums.totals_by(sample.scheme_positions, factors.shape[1], weighted),)
        totals = np.zeros((self.matrix.shape[1], count))
        for rows, weights in sample.replicate_blocks(count):
            sums.add_weighted(self.matrix, rows, weights, totals)
        return (totals.T,)

    def ratio_sums(self, count: int) -> tuple[Array, ...]:
        return self.sample.ratio_sums(self.is_used, count)


def sample_statistic(
    reading: Reading, rows: Parts, statistic: Statistic, columns: Callable[[Rows], Sequence[Any]]
) -> Sampled:
    """`columns` gives a partition's values for each column of the statistic."""
    n_domains, n_totals = len(statistic.domains), int(np.prod(statistic.shape))
    size = n_domains * statistic.per_domain
    what = f"The covariance of {size:,} estimates"
    require_memory(48.0 * size**2, what, "Estimate fewer variables, levels or domains at a time.")
    parts, count = rows.derive(_Values, statistic, columns), reading.n_replicates
    totals, n_rows, sizes, n_weighted, n_dropped = parts.sum(
        _Values.counts, n_domains, len(reading.census.labels)
    )
    if reading.survey.replicate_weights is None:
        df, description = reading.describe(n_weighted)
        domains = Domains(n_rows, sizes, *_domain_psus(reading, parts, n_domains, df))
    else:
        df, description = reading.describe_given(parts.sum(_Values.ratio_sums, count))
        domains = Domains(n_rows, sizes, np.full(n_domains, df), n_rows == 1)

    values, slopes = statistic.estimates(totals), statistic.slopes(totals)
    is_mapped = n_totals > size + _SPARE_TOTALS
    strata = None if count else reading.strata(n_weighted)
    grams, pieces = zip(*parts.map(_Values.reduce, slopes if is_mapped else None, strata))
    squares = sum(grams[1:], grams[0])
    squares = squares.diagonal() if is_mapped else slopes.multiply(slopes @ squares).sum(axis=1)
    n, weight = (np.repeat(v, statistic.per_domain) for v in (n_rows, sizes))
    simple = (weight * squares - (slopes @ totals) ** 2) / (n - 1)

    replicates = None
    if strata is not None:
        covariance = covariance_of_stages(strata, pieces)
        covariance = covariance if is_mapped else sums.propagate(slopes, covariance)
    else:
        spread = reading.spread
        assert spread is not None
        replicates = statistic.estimates(*parts.sum(_Values.replicate_totals, count)), spread
        covariance = spread.covariance_where_defined(values, replicates[0])
    return Sampled(values, covariance, simple, domains, df, description, n_dropped, replicates)


def _domain_psus(reading: Reading, parts: Parts, n_domains: int, df: float) -> tuple[Array, Array]:
    """As for a subpopulation, a domain has the PSUs and strata in which it has rows."""
    pairs, counts, has_later = zip(*parts.map(_Values.psus, n_domains))
    strata, domains = np.divmod(pd.unique(np.concatenate(pairs)), n_domains)
    n_psus = sum(counts)
    own = np.clip(n_psus - np.bincount(domains, minlength=n_domains), 1, df)
    is_sampled = np.bincount(domains, reading.census.fractions[strata] < 1, n_domains) > 0
    in_one_psu = (n_psus == 1) & is_sampled & (not any(has_later))
    return (own if reading.survey.df is None else np.full(n_domains, df)), in_one_psu
