"""The probability of going from one state to another, by uniformisation (Jensen 1953).

With Λ the largest total rate, exp(Q t) is the sum over n of Poisson(n; Λ t) (Id + Q / Λ)^n, in
which no term is negative. Only the states that can still lead to the end are kept.
"""

import math
from typing import NamedTuple

import numpy as np

from epilib.dynamics.solvers.codegen import call
from epilib.foundations.compiling import njit

SMALLEST = 1e-280  # a smaller probability counts as zero
_UNDERFLOW = 1e-300


class States(NamedTuple):
    """The states between two counts. The first count is state 0.

    Attributes
    ----------
    counts : numpy.ndarray
        A row for each state.
    after : numpy.ndarray
        The state to which each flow (a row) leads from each; -1 if that is not kept.
    last : int
        The state of the second count; -1 if no path leads there, and -2 if there are too many.
    truncated : bool
        Whether a path was cut off by the box.
    """

    counts: np.ndarray
    after: np.ndarray
    last: int
    truncated: bool


def never_rising(changes: np.ndarray) -> np.ndarray:
    """Return the sums of compartments, with either sign, that no flow raises; a row for each.

    By Gale's (1957) theorem on flows, x can lead to y just if none is greater at y than at x.
    """
    size = changes.shape[1]
    subsets = np.arange(1, 2**size)[:, None] >> np.arange(size) & 1
    sums = np.vstack([subsets, -subsets])
    return sums[(sums @ changes.T <= 0).all(axis=1)]


@njit(cache=True)
def _doubled(table: np.ndarray) -> np.ndarray:
    """Return a table with room for as many rows again."""
    longer = np.empty((2 * len(table), table.shape[1]), table.dtype)
    for row in range(len(table)):
        for column in range(table.shape[1]):
            longer[row, column] = table[row, column]
    return longer


@njit(cache=True)
def states_between(
    ends: np.ndarray, changes: np.ndarray, sums: np.ndarray, box: np.ndarray, most: int
) -> States:
    """List the states, within a box, on any path from ends[0] to ends[1]."""
    flows, size = changes.shape
    counts, after = np.empty((64, size), np.int64), np.empty((64, flows), np.int32)
    there, radix, first_key, last_key = np.empty(size, np.int64), np.empty(size, np.int64), 0, 0
    # A state's key is its place in the box, modulo 2^64 if the box is larger than that.
    for c in range(size):
        radix[c] = radix[c - 1] * (min(box[1, c - 1] - box[0, c - 1] + 1, 2 * most) | 1) if c else 1
        first_key, last_key = first_key + ends[0, c] * radix[c], last_key + ends[1, c] * radix[c]
        counts[0, c] = ends[0, c]
    index, count, at, truncated = {first_key: 0}, 1, 0, False
    while at < count <= most:
        if count + flows > len(counts):
            counts, after = _doubled(counts), _doubled(after)
            continue
        for f in range(flows):
            key, possible, inside, after[at, f] = 0, True, True, -1
            for c in range(size):
                there[c] = counts[at, c] + changes[f, c]
                key += there[c] * radix[c]
                possible &= there[c] >= 0
                inside &= box[0, c] <= there[c] <= box[1, c]
            for row in range(len(sums)):
                surplus = 0
                for c in range(size):
                    surplus += sums[row, c] * (there[c] - ends[1, c])
                possible &= surplus >= 0
            truncated |= possible and not inside
            if possible and inside:
                if key not in index:
                    for c in range(size):
                        counts[count, c] = there[c]
                    index[key], count = count, count + 1
                after[at, f] = index[key]
        at += 1
    last = -2 if count > most else index.get(last_key, -1)
    return States(counts[:count].astype(np.float64), after[:count].T.copy(), last, truncated)


@njit(cache=True)
def work_of_a_term(states: States) -> float:
    """Return the multiply-adds of one term, with an overhead that matters if states are few."""
    return states.after.size + len(states.counts) + 50.0


@njit(cache=True)
def _poisson(mean: float) -> np.ndarray:
    """Return Poisson probabilities, grown from the mode by ratios so that they keep every digit."""
    mode, weights = int(mean), np.zeros(int(mean + 40 * math.sqrt(mean)) + 200)
    weights[mode] = 1.0
    for n in range(mode + 1, len(weights)):
        weights[n] = weights[n - 1] * mean / n if weights[n - 1] > _UNDERFLOW else 0.0
    for n in range(mode, 0, -1):
        weights[n - 1] = weights[n] * n / mean if weights[n] > _UNDERFLOW else 0.0
    return weights / weights.sum()


@njit(cache=True)
def _rates_where_reached(
    address: int,
    t: float,
    values: np.ndarray,
    changes: np.ndarray,
    states: States,
    mass: np.ndarray,
) -> tuple[np.ndarray, int]:
    """Return the rates wherever `mass` can reach; and a state where one is wrong, or -1."""
    flows, count = states.after.shape
    rates, out = np.zeros((flows, count)), np.empty(flows)
    seen, queue, queued = mass > 0, np.empty(count, np.int64), 0
    for s in range(count):
        if seen[s]:
            queue[queued], queued = s, queued + 1
    while queued:
        queued -= 1
        s = queue[queued]
        call(address, t, t, states.counts[s], values, out)
        largest = 0.0
        for f in range(flows):
            largest = max(largest, out[f])
        for f in range(flows):
            if not -1e-14 * largest <= out[f] < math.inf:
                return rates, s
            if out[f] <= 0:
                continue
            rates[f, s], target = out[f], states.after[f, s]
            for c in range(changes.shape[1] if target < 0 else 0):
                if states.counts[s, c] + changes[f, c] < 0:
                    return rates, s
            if target >= 0 and not seen[target]:
                seen[target], queue[queued], queued = True, target, queued + 1
    return rates, -1


@njit(cache=True, fastmath={"contract", "reassoc"})
def _propagate(
    rates: np.ndarray, states: States, mass: np.ndarray, length: float, bound: float, budget: float
) -> tuple[np.ndarray, float]:
    """Return mass × exp(Q length), and the work; with a `bound` of 0, only its last state's entry.

    Terms are summed until the rest are a rounding error beside `bound`, or that entry.
    """
    flows, count = rates.shape
    leaving, fastest = np.zeros(count), 0.0
    for f in range(flows):
        for s in range(count):
            leaving[s] += rates[f, s]
    for s in range(count):
        fastest = max(fastest, leaving[s])
    each = work_of_a_term(states)
    work = each * fastest * length
    if not 0 < work <= budget:
        return mass, work
    before, inflow = np.zeros((flows, count), np.uint32), np.zeros((flows, count))
    for f in range(flows):
        for s in range(count):
            target = states.after[f, s]
            if target >= 0:
                before[f, target], inflow[f, target] = s, rates[f, s] / fastest
    stay, weights = (fastest - leaving) / fastest, _poisson(fastest * length)
    tails = weights[::-1].cumsum()[::-1]
    total, now, then, left = np.zeros(count), mass.copy(), np.empty(count), 1.0
    for n in range(len(weights)):
        if tails[n] * left <= max(1e-17 * (bound or total[states.last]), _UNDERFLOW):
            return total, each * (n + 10)
        for s in range(count) if bound else range(states.last, states.last + 1):
            total[s] += weights[n] * now[s]
        for s in range(count):
            then[s] = stay[s] * now[s]
        for f in range(flows):
            for s in range(count):
                then[s] += inflow[f, s] * now[before[f, s]]
        left = 0.0
        for s in range(count):
            now[s] = then[s] if then[s] > _UNDERFLOW else 0.0
            left += now[s]
    return total, work


@njit(cache=True)
def probability(
    address: int,
    changes: np.ndarray,
    states: States,
    edges: np.ndarray,
    values: np.ndarray,
    steps: int,
    budget: float,
) -> tuple[float, float, int, float]:
    """Return the probability of the last state, and the work, which stops once over `budget`.

    Each piece between `edges` has a row of `values`, and takes `steps` steps at the rates of their
    midpoints. Also return a state and a time at which some rate is impossible; or -1.
    """
    work, bound, found = 0.0, 1e-20, 0.0
    for _ in range(2):  # again, if the probability is smaller than the earlier steps allowed for
        mass = np.zeros(len(states.counts))
        mass[0] = 1.0
        for step in range(steps * len(values)):
            piece, is_last = step // steps, step == steps * len(values) - 1
            length = (edges[piece + 1] - edges[piece]) / steps
            t = edges[piece] + (step % steps + 0.5) * length
            rates, fault = _rates_where_reached(address, t, values[piece], changes, states, mass)
            if fault >= 0:
                return 0.0, work, fault, t
            mass, more = _propagate(
                rates, states, mass, length, bound * (not is_last), budget - work
            )
            work += more
            if not work <= budget:
                return 0.0, work, -1, t
        found = mass[states.last]
        if found >= bound or steps * len(values) == 1:
            break
        bound = max(found, SMALLEST)
    return found if found >= SMALLEST else 0.0, work, -1, 0.0
