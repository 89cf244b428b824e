"""Laplace's approximation over the states at the reports, by an iterated Kalman smoother.

Between reports the state is normal, with the mean and the covariance that its steps imply to first
order. A state here has the compartments, and then the true count of each series.

Iterating an extended Kalman smoother is Gauss and Newton's method for the states' mode (Bell 1994,
SIAM J. Optim. 4), and its filter's likelihood at that mode is Laplace's.
"""

import math
from typing import NamedTuple

import numpy as np

from epilib.dynamics.solvers.codegen import LEAN, call, call_in_lanes
from epilib.dynamics.solvers.euler_multinomial import NO_RENEWAL
from epilib.dynamics.solvers.schedule import TimeGrid
from epilib.foundations.compiling import njit
from epilib.inference.filtering.bootstrap_kernel import Observation

_SOFTNESS = 0.25  # people
_MOST_ITERATIONS = 400

_kernel, _lean = njit(nogil=True, short_loops=True, **LEAN), njit(short_loops=True, **LEAN)


class Flows(NamedTuple):
    """The address of `CompiledModel.partials`, its `ends`, and where any delta is."""

    partials: int
    ends: np.ndarray
    delta_index: int


class LinearParts(NamedTuple):
    """The matrices that begin a row's count, age a step's states, and apply the flows' moves."""

    opening: np.ndarray
    ageing: np.ndarray
    stoichiometry: np.ndarray


class Model(NamedTuple):
    """A `StateSpaceModel` at one theta, in arrays.

    `variances` has, for each series, the address of the compiled variance of y / ρ.
    """

    flows: Flows
    linear: LinearParts
    grid: TimeGrid
    parameters: np.ndarray
    observation: Observation
    variances: np.ndarray


class Forecasts(NamedTuple):
    """What the filter keeps of each row.

    That is its conditional log-likelihood; the predicted state's mean, covariance and Jacobian by
    the state before. For each series in turn it is the innovation divided by its variance; 1 over
    that variance; and the covariance of the state with the true count.
    """

    logliks: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    jacobians: np.ndarray
    innovations: np.ndarray
    precisions: np.ndarray
    gains: np.ndarray


class Moves(NamedTuple):
    """The rates with their derivatives; and the moves of one step: mean, Jacobian, covariance."""

    rates: np.ndarray
    means: np.ndarray
    jacobian: np.ndarray
    covariance: np.ndarray


class StepSpace(NamedTuple):
    """Scratch space for `predict`."""

    moves: Moves
    jacobian: np.ndarray
    spare: np.ndarray
    narrow: np.ndarray
    before: np.ndarray


class Workspace(NamedTuple):
    """Scratch space for a whole pass."""

    step: StepSpace
    mean: np.ndarray
    covariance: np.ndarray
    gap: np.ndarray
    spare: np.ndarray


def allocate(
    rows: int, n: int, m: int, parameters: int, series: int
) -> tuple[Forecasts, Workspace]:
    """Return room for a model of n compartments and m flows."""
    d = n + series
    shapes = [(), (d,), (d, d), (d, d), (series,), (series,), (series, d)]
    moves = Moves(*map(np.zeros, [(m * (1 + n + parameters),), (m,), (m, n), (m, m)]))
    step = StepSpace(moves, *map(np.zeros, [(d, d), (d, d), (d, m), (d,)]))
    return (
        Forecasts(*(np.zeros((rows, *shape)) for shape in shapes)),
        Workspace(step, *map(np.zeros, [(d,), (d, d), (d,), (d, d)])),
    )


@_lean
def positive(x: float) -> float:
    """Return x, bent smoothly away from 0, where a normal law has no mode to find."""
    root = math.sqrt(x * x + _SOFTNESS**2)
    return (x + root) / 2 if x > 0 else _SOFTNESS**2 / (2 * (root - x))


@_lean
def _moves(
    flows: Flows, z: np.ndarray, values: np.ndarray, t: float, dt: float, moves: Moves
) -> None:
    """Fill in the mean of each flow's moves in one step, its slopes, and their covariance."""
    (address, ends, dispersion), (out, means, slopes, covariance) = flows, moves
    m, n = slopes.shape
    stride = len(out) // m - 1
    for i in range(n):
        z[i] = max(z[i], 1e-12)
    call(address, t, t, z, values, out)
    for f in range(m):
        source, span = ends[f, 0], 1.0 if dispersion != NO_RENEWAL and f == 0 else dt
        share, bend, hazard = 1.0, 0.0, 0.0
        if source < n:
            for g in range(m):
                hazard += max(out[g], 0.0) * span / z[source] * (ends[g, 0] == source)
            # With total hazard H, a share (1 − e^−H) / H of rate × dt moves; bend is its slope.
            share, bend = 1 - hazard / 2, hazard / 3 - 0.5
            if hazard > 1e-5:
                share = -math.expm1(-hazard) / hazard
                bend = (1 - share) / hazard - share
        moved = max(out[f], 0.0) * span
        means[f] = moved * share
        for i in range(n):
            slopes[f, i] = out[m + f * stride + i] * span * share * (out[f] >= 0)
            if source < n:
                change = -hazard * (i == source)
                for g in range(m):
                    change += out[m + g * stride + i] * span * (ends[g, 0] == source)
                slopes[f, i] += moved * bend * change / z[source]
    for f in range(m):  # the multinomial's covariance; Poisson's for a flow from outside
        for g in range(m):
            covariance[f, g] = means[f] * (f == g)
            if ends[f, 0] == ends[g, 0] and ends[f, 0] < n:
                covariance[f, g] -= means[f] * means[g] / z[ends[f, 0]]
    if dispersion != NO_RENEWAL:
        variance = covariance[0, 0] / z[0]  # p (1 − p), for the beta-binomial's inflation
        covariance[0, 0] *= 1 + max(z[0] - 1, 0.0) * variance / (values[dispersion] + variance)
        if m > 1:
            covariance[1, 1] = 0.0


@_lean
def _product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    """Multiply matrices of which the first is mostly zeros."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            out[i, j] = 0.0
        for k in range(a.shape[1]):
            if a[i, k]:
                for j in range(out.shape[1]):
                    out[i, j] += a[i, k] * b[k, j]


@_lean
def _add_sandwich(
    a: np.ndarray, middle: np.ndarray, kept: float, out: np.ndarray, spare: np.ndarray
) -> None:
    """Set out = kept × out + a middle aᵀ; `middle` may be `out`."""
    _product(a, middle, spare)
    for i in range(len(out)):
        for j in range(i + 1):
            total = out[i, j] if kept else 0.0
            for k in range(a.shape[1]):
                total += spare[i, k] * a[j, k]
            out[i, j] = out[j, i] = total


@_lean
def predict(
    model: Model, row: int, z: np.ndarray, a: np.ndarray, q: np.ndarray, work: StepSpace
) -> None:
    """Carry a state z over a row; `a` becomes the Jacobian of its end, and q its covariance."""
    (firsts, times, lengths, pieces), (opening, ageing, effects) = model.grid, model.linear
    moves, step, spare, narrow, before = work
    d, (means, slopes, covariance) = len(z), moves[1:]
    n = slopes.shape[1]
    for i in range(n, d):
        z[i] = 0.0
        for j in range(n):
            z[i] += opening[i, j] * z[j]
    for i in range(d):
        for j in range(d):
            a[i, j], q[i, j] = opening[i, j], 0.0
    for s in range(firsts[row], firsts[row + 1]):
        _moves(model.flows, z, model.parameters[pieces[s]], times[s], lengths[s], moves)
        for i in range(d):
            before[i] = z[i]
        for i in range(d):
            z[i] = 0.0
            for j in range(d):
                z[i], step[i, j] = z[i] + ageing[i, j] * before[j], ageing[i, j]
            for f in range(len(means)):
                if effects[i, f]:
                    z[i] += effects[i, f] * means[f]
                    for j in range(n):
                        step[i, j] += effects[i, f] * slopes[f, j]
        _product(step, a, spare)
        for i in range(d):
            for j in range(d):
                a[i, j] = spare[i, j]
        _add_sandwich(step, q, 0.0, q, spare)  # Q ← F Q Fᵀ + B Σ Bᵀ, with the next line
        _add_sandwich(effects, covariance, 1.0, q, narrow)


@_lean
def _of_report(address: int, y: float, n: float, values: np.ndarray, scratch: np.ndarray) -> float:
    scratch[0] = n
    call_in_lanes(address, y, 1, scratch, values, values, scratch[1:])
    return scratch[1]


@_lean
def _update(
    model: Model, row: int, series: int, n: float, kept: Forecasts, work: Workspace
) -> None:
    """Make Kalman's update. Near a true count n, a report acts as a normal reading y / ρ of it."""
    _, densities, columns, cases = model.observation
    mean, covariance, gain = work.mean, work.covariance, kept.gains[row, series]
    y, values, c = cases[row, series], model.parameters[0][columns[series] :], series - len(columns)
    variance, rho = _of_report(model.variances[series], y, n, values, work.gap), values[0]
    precision = kept.precisions[row, series] = 1 / (max(covariance[c, c], 0.0) + variance)
    innovation = kept.innovations[row, series] = (y / rho - mean[c]) * precision
    misfit = innovation**2 / precision - (y / rho - n) ** 2 / variance
    # The true density at n, times the normal one's integral over its value there.
    kept.logliks[row] += _of_report(densities[series], y, n, values, work.gap)
    kept.logliks[row] += (math.log(variance * precision) - misfit) / 2
    for i in range(len(mean)):
        gain[i] = covariance[i, c]
    for i in range(len(mean)):
        mean[i] += gain[i] * innovation
        for j in range(len(mean)):
            covariance[i, j] -= gain[i] * gain[j] * precision


@_lean
def _forward(
    model: Model,
    start: np.ndarray,
    guess: np.ndarray,
    fresh: bool,
    kept: Forecasts,
    work: Workspace,
) -> None:
    """Run Kalman's filter about a guess at the states; if `fresh`, about its own estimates."""
    columns, cases = model.observation.first_columns, model.observation.cases
    logliks, means, covariances, slopes, innovations, precisions, _ = kept
    inner, mean, covariance, gap, spare = work
    d = len(mean)
    for i in range(d):
        mean[i] = start[i]
        for j in range(d):
            covariance[i, j] = 0.0
    for row in range(len(cases)):
        z, p = means[row], covariances[row]
        for i in range(d):
            z[i] = positive(mean[i] if fresh else guess[row - 1, i]) if row else mean[i]
            gap[i] = mean[i] - z[i]
        predict(model, row, z, slopes[row], p, inner)
        for i in range(d):
            for j in range(d):
                z[i] += slopes[row, i, j] * gap[j]
        _add_sandwich(slopes[row], covariance, 1.0, p, spare)
        logliks[row] = 0.0
        for i in range(d):
            mean[i] = z[i]
            for j in range(d):
                covariance[i, j] = p[i, j]
        for series in range(len(columns)):
            y, c = cases[row, series], series - len(columns)
            innovations[row, series] = precisions[row, series] = 0.0
            if not math.isnan(y):
                reading = y / model.parameters[0, columns[series]]
                n = positive((z[c] + reading) / 2 if fresh else guess[row, c])
                _update(model, row, series, n, kept, work)


@_lean
def _backward(kept: Forecasts, smoothed: np.ndarray, pull: np.ndarray, later: np.ndarray) -> None:
    """Find the states' mode by Bryson and Frazier's recursion, which inverts no matrix."""
    _, means, covariances, slopes, innovations, precisions, gains = kept
    d, count = len(pull), gains.shape[1]
    for i in range(d):
        later[i] = 0.0
    for row in range(len(means) - 1, -1, -1):
        for i in range(d):
            pull[i] = later[i]
        for series in range(count - 1, -1, -1):
            explained = 0.0
            for i in range(d if precisions[row, series] else 0):
                explained += gains[row, series, i] * pull[i]
            pull[series - count] += innovations[row, series] - explained * precisions[row, series]
        for i in range(d):
            smoothed[row, i], later[i] = means[row, i], 0.0
            for j in range(d):
                smoothed[row, i] += covariances[row, i, j] * pull[j]
                later[i] += slopes[row, j, i] * pull[j]


@_kernel
def find_mode(
    model: Model,
    start: np.ndarray,
    paths: np.ndarray,
    fresh: bool,
    kept: Forecasts,
    work: Workspace,
) -> bool:
    """Iterate until the first of three `paths` is the mode that it leads to; return if it is."""
    guess, smoothed, last, pace = paths[0], paths[1], paths[2], 1.0
    for _ in range(_MOST_ITERATIONS):
        _forward(model, start, guess, fresh, kept, work)
        _backward(kept, smoothed, work.mean, work.gap)
        largest = along = norm = 0.0
        for row in range(len(guess)):
            for i in range(guess.shape[1]):
                change = (smoothed[row, i] - guess[row, i]) / (1 + abs(smoothed[row, i]))
                if not abs(change) < math.inf:
                    return False
                turn = change - last[row, i]
                along, norm = along + last[row, i] * turn, norm + turn * turn
                largest, last[row, i] = max(largest, abs(change)), 0.0 if fresh else change
        if largest < 1e-10 and not fresh:
            return True
        if along and not fresh:  # Aitken's relaxation calms an iteration that overshoots
            pace = min(max(-pace * along / norm, 0.1), 1.5)
        for row in range(len(guess)):
            for i in range(guess.shape[1]):
                guess[row, i] += pace * (smoothed[row, i] - guess[row, i])
        fresh = False
    return False
