"""Where to start, and when to stop, a search for the highest of many maxima."""

import math
from collections.abc import Callable, Iterator
from enum import IntEnum
from typing import Any

import numpy as np
from scipy.stats import qmc

from epilib.foundations import checks
from epilib.inference.estimation.optimise import Evaluation, Search
from epilib.inference.estimation.profile_likelihood import Wald

LOCAL = "this was a local search from one start, and other maxima may be higher"
_RIVAL = 2.0  # a maximum that is lower by less is as good an answer
NO_FIT = (
    "the fit does not follow the data; check the model, the fixed values and the unit of "
    "time, or try another start"
)


class Misfit(IntEnum):
    """How far a fit misses the data, beyond what its own noise explains."""

    NONE = 0
    SLIGHT = 1
    CLEAR = 2
    GROSS = 3


def checked_starts(starts: Any) -> int | None:
    """Return the number of searches asked for; None leaves it to `explore`."""
    return None if starts is None else checks.whole("starts", starts, 1, 1_000)


def even_points(dimensions: int, count: int) -> np.ndarray:
    """Return points that fill the unit cube evenly, and need no seed: Sobol's, off the corner."""
    points = qmc.Sobol(dimensions, scramble=False).random_base2(math.ceil(math.log2(count + 2)))
    return points[2 : count + 2]


def explore(
    search: Search,
    candidates: Iterator[np.ndarray],
    starts: int | None,
    misfit: Callable[[Evaluation], Misfit],
    fewest: int,
    patience: float = 1.0,
) -> None:
    """Search from each candidate in turn: `starts` of them, or else until enough agree.

    After the `fewest`, two are enough if their maximum explains the data. If it does not, a better
    one is likelier to exist, and many more must fail to find it: `patience` times as many, if
    the likelihood has shown several maxima.
    """
    record, since, grade = -math.inf, 0, Misfit.GROSS
    for theta in candidates:
        search.start_from(theta)
        if search.count == starts:
            return
        if starts is not None or not search.maxima:
            continue
        best, since = search.maxima[0], since + 1
        if best.end.loglik > record + 0.1:
            record, since, grade = best.end.loglik, 0, misfit(best.end)
        patient = since > 2.5 * fewest
        if grade == Misfit.NONE and search.count >= fewest and (best.searches > 1 or patient):
            return
        several = sum(maximum.stationary for maximum in search.maxima) > 1
        patient = since > 2.5 * fewest * (patience if several else 1)
        if grade < Misfit.GROSS and patient and best.searches >= 0.8 * fewest:
            return


def report(search: Search, result: Wald, misfit: Misfit) -> None:
    """Add to a result what its searches' agreement shows."""
    best, *others = search.maxima
    if search.count == 1:
        result.remarks.append(LOCAL)
    elif others:
        rival = next((other for other in others if other.stationary), others[0])
        gap = float(best.end.loglik - rival.end.loglik)
        result.remarks.append(
            f"the starts disagreed: {best.searches} of {search.count} reached this maximum, and "
            f"the next is {gap:.1f} lower{', as good a fit' * (gap < _RIVAL)} "
            "(see details['maxima'])"
        )
        if best.searches == 1 and misfit >= Misfit.CLEAR:
            result.doubts.append("a higher maximum may exist, so try more starts")
    if misfit == Misfit.GROSS:
        result.doubts.append(NO_FIT)
