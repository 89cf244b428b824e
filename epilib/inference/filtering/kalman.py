"""Laplace's approximation over the states at the reports, by an iterated Kalman smoother.

Between reports the state is normal, with the mean and the covariance that its steps imply to first
order. A state here has one more entry than the compartments: the true count.
"""

import math

import numpy as np
from numba import njit

from epilib.dynamics.solvers.codegen import LEAN, call
from epilib.dynamics.solvers.euler_multinomial import NO_RENEWAL
from epilib.inference.filtering.bootstrap_kernel import constant_part, varying_part

_SOFTNESS = 0.25  # people
_MOST_ITERATIONS = 400

_kernel, _lean = njit(nogil=True, **LEAN), njit(**LEAN)


@_lean
def positive(x: float) -> float:
    """Return x, bent smoothly away from 0, where a normal law has no mode to find."""
    root = math.sqrt(x * x + _SOFTNESS**2)
    return (x + root) / 2 if x > 0 else _SOFTNESS**2 / (2 * (root - x))


@_lean
def _moves(
    rule: tuple, z: np.ndarray, values: np.ndarray, t: float, dt: float, work: tuple
) -> None:
    """Fill in the mean of each flow's moves in one step, its slopes, and their covariance."""
    (address, ends, spread), (out, means, slopes, covariance) = rule, work
    m, n = slopes.shape
    stride = n + len(values) - 2
    for i in range(n):
        z[i] = max(z[i], 1e-12)
    call(address, t, t, z, values, out)
    for f in range(m):
        source, span = ends[f, 0], 1.0 if spread != NO_RENEWAL and f == 0 else dt
        share, bend, hazard = 1.0, 0.0, 0.0
        if source < n:
            for g in range(m):
                hazard += max(out[g], 0.0) * span / z[source] * (ends[g, 0] == source)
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
    for f in range(m):
        for g in range(m):
            covariance[f, g] = means[f] * (f == g)
            if ends[f, 0] == ends[g, 0] and ends[f, 0] < n:
                covariance[f, g] -= means[f] * means[g] / z[ends[f, 0]]
    if spread != NO_RENEWAL:
        variance = covariance[0, 0] / z[0]
        covariance[0, 0] *= 1 + max(z[0] - 1, 0.0) * variance / (values[spread] + variance)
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
def carry(model: tuple, row: int, z: np.ndarray, a: np.ndarray, q: np.ndarray, work: tuple) -> None:
    """Carry a state z over a row; `a` becomes the slopes of its end, and q its covariance."""
    rule, (firsts, times, lengths, stretches, _), table, (opening, ageing, effects) = model[:4]
    flows, (step, spare, narrow, before) = work
    d, (means, slopes, covariance) = len(z), flows[1:]
    z[d - 1] = 0.0
    for i in range(d):
        z[d - 1] += opening[d - 1, i] * z[i]
        for j in range(d):
            a[i, j], q[i, j] = opening[i, j], 0.0
    for s in range(firsts[row], firsts[row + 1]):
        _moves(rule, z, table[stretches[s]], times[s], lengths[s], flows)
        for i in range(d):
            before[i] = z[i]
        for i in range(d):
            z[i] = 0.0
            for j in range(d):
                z[i], step[i, j] = z[i] + ageing[i, j] * before[j], ageing[i, j]
            for f in range(len(means)):
                if effects[i, f]:
                    z[i] += effects[i, f] * means[f]
                    for j in range(d - 1):
                        step[i, j] += effects[i, f] * slopes[f, j]
        _product(step, a, spare)
        for i in range(d):
            for j in range(d):
                a[i, j] = spare[i, j]
        _add_sandwich(step, q, 0.0, q, spare)
        _add_sandwich(effects, covariance, 1.0, q, narrow)


@_lean
def _forward(
    model: tuple, start: np.ndarray, guess: np.ndarray, fresh: bool, kept: tuple, work: tuple
) -> None:
    """Run Kalman's filter about a guess at the states; if `fresh`, about its own estimates."""
    cases, table, noise = model[1][4], model[2], model[4]
    heights, means, covariances, slopes, surprises, precisions = kept
    rho, spread = table[0, table.shape[1] - 2], min(table[0, table.shape[1] - 1], 1e10)
    inner, (mean, covariance, gap, spare) = work
    d = len(mean)
    for i in range(d):
        mean[i] = start[i]
        for j in range(d):
            covariance[i, j] = 0.0
    for row in range(len(cases)):
        z, p, y = means[row], covariances[row], cases[row]
        for i in range(d):
            z[i] = positive(mean[i] if fresh else guess[row - 1, i]) if row else mean[i]
            gap[i] = mean[i] - z[i]
        carry(model, row, z, slopes[row], p, inner)
        for i in range(d):
            for j in range(d):
                z[i] += slopes[row, i, j] * gap[j]
        _add_sandwich(slopes[row], covariance, 1.0, p, spare)
        heights[row] = surprises[row] = precisions[row] = 0.0
        if not math.isnan(y):
            # Near the guess, the report acts as a normal reading y / ρ of the true count.
            n = positive((z[d - 1] + y / rho) / 2 if fresh else guess[row, d - 1])
            variance = n / rho + noise * n * n / spread
            precisions[row] = 1 / (max(p[d - 1, d - 1], 0.0) + variance)
            surprises[row] = (y / rho - z[d - 1]) * precisions[row]
            misfit = surprises[row] ** 2 / precisions[row] - (y / rho - n) ** 2 / variance
            heights[row] = constant_part(noise, y, spread) + varying_part(noise, y, n, rho, spread)
            heights[row] += (math.log(variance * precisions[row]) - misfit) / 2
        for i in range(d):
            mean[i] = z[i] + p[i, d - 1] * surprises[row]
            for j in range(d):
                covariance[i, j] = p[i, j] - p[i, d - 1] * p[j, d - 1] * precisions[row]


@_lean
def _backward(kept: tuple, smoothed: np.ndarray, pull: np.ndarray, later: np.ndarray) -> None:
    """Find the states' mode by Bryson and Frazier's recursion, which inverts no matrix."""
    _, means, covariances, slopes, surprises, precisions = kept
    d = len(pull)
    for i in range(d):
        later[i] = 0.0
    for row in range(len(means) - 1, -1, -1):
        explained = 0.0
        for i in range(d):
            pull[i], explained = later[i], explained + covariances[row, d - 1, i] * later[i]
        pull[d - 1] += surprises[row] - explained * precisions[row]
        for i in range(d):
            smoothed[row, i], later[i] = means[row, i], 0.0
            for j in range(d):
                smoothed[row, i] += covariances[row, i, j] * pull[j]
                later[i] += slopes[row, j, i] * pull[j]


@_kernel
def settle(
    model: tuple, start: np.ndarray, guesses: tuple, fresh: bool, kept: tuple, work: tuple
) -> bool:
    """Iterate until the first of `guesses` is the mode that it leads to; return whether it is."""
    (guess, smoothed, last), pace = guesses, 1.0
    for _ in range(_MOST_ITERATIONS):
        _forward(model, start, guess, fresh, kept, work)
        _backward(kept, smoothed, work[1][0], work[1][2])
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
