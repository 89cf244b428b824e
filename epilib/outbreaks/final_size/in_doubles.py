"""The final size in doubles: choosing the recursion that suits a period and a population.

A constant period, and one made of exponential stages, have `recursions` of their own. Any other
period, or a large population, needs one infective's offspring distribution and `large_population`.
"""

from collections.abc import Callable

import numpy as np

from epilib.foundations.symbolic import to_mpf
from epilib.outbreaks import binomial_mixtures
from epilib.outbreaks.binomial_mixtures import TruncatedPmf
from epilib.outbreaks.final_size import large_population, recursions
from epilib.outbreaks.periods import quadrature
from epilib.outbreaks.periods.families import Constant
from epilib.outbreaks.periods.period import Period

LARGEST = 1_000_000

_MOST_DROPPED = 1e-15
_MOST_STAGE_ENDS = 20_000  # beyond this the general method is quicker, and rounding would build up


def offspring_pmf(period: Period, n: int, rate: float, floor: float, largest: int) -> TruncatedPmf:
    """Return the law, on 0..largest, of how many of n one infective infects, each at `rate`."""
    if isinstance(period, Constant):
        return binomial_mixtures.binomial_pmf(n, rate * float(period.length), floor, largest)
    if not period._pieces:  # no density, only a Laplace transform
        return binomial_mixtures.pmf_by_differences(
            lambda i: period._laplace_in_mpmath(to_mpf(rate) * i), n, floor, largest
        )
    length = binomial_mixtures.room_for(n, largest)

    def weighted_sum(time: np.ndarray, weights: np.ndarray) -> np.ndarray:
        mixture = binomial_mixtures.binomial_mixture(float(n), rate * time, weights, length, floor)
        # The last entry integrates the density alone, to normalise the rest.
        return np.concatenate([mixture[: largest + 1], weights.sum(keepdims=True)])

    with np.errstate(over="ignore"):
        integrals = quadrature.expectation(period._pieces, weighted_sum, 1e-3 * floor)
    return TruncatedPmf(integrals[:-1] / integrals[-1])


def final_size(period: Period, n: int, m: int, contact_rate: float, floor: float) -> TruncatedPmf:
    """Return the law of the final size for n, m ≥ 1, dropping states below `floor`."""
    rate = contact_rate / n
    if isinstance(period, Constant) and n <= large_population.LARGEST_IN_FULL:
        return TruncatedPmf(recursions.random_graph(n, m, rate * float(period.length)))
    if (stages := period._stages()) and n <= large_population.LARGEST_IN_FULL:
        count, stage_rate = stages
        if count * (n + m) <= _MOST_STAGE_ENDS:
            return TruncatedPmf(recursions.black_ross(n, m, count, min(rate / stage_rate, 1e290)))
    # What is dropped from this is dropped m times over.
    offspring = offspring_pmf(period, n, rate, floor / m, n)
    large_population.refuse_endless_work(offspring, floor)
    return from_first_cases(large_population.together(offspring, m, floor / m), offspring, floor)


def from_first_cases(
    first_cases: TruncatedPmf, offspring: TruncatedPmf, floor: float
) -> TruncatedPmf:
    """Return the final size, from the law of the first cases and one later case's offspring."""
    size = large_population.final_size(first_cases, offspring, floor)
    # In full, nothing is dropped but what counts as underflow.
    return size if len(size.law) - 1 > large_population.LARGEST_IN_FULL else TruncatedPmf(size.law)


def with_negligible_loss(compute: Callable[[float], TruncatedPmf], n: int) -> TruncatedPmf:
    """Return compute(floor), at a floor low enough for the promise on dropped mass."""
    floor = large_population.floor_for(n)
    while (result := compute(floor)).dropped > _MOST_DROPPED:
        floor /= 1e4
    return result
