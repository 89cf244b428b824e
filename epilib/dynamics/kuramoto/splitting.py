"""Stepping Kuramoto's oscillators as points on the unit circle, in O(N) and without sines.

This is Strang's splitting (1968, SIAM J. Numer. Anal. 5).

A step is half a free rotation, the pull of the mean field, and the other half. The rotation is
exact at any frequency. The pull is averaged over the rotation, which weights it by sinc(ωh/2):
without that, an oscillator that turns once a step would pass for one at rest, and lock.
"""

import math

import numpy as np

from epilib.foundations.compiling import njit

_compiled = njit(cache=True, error_model="numpy", nogil=True)


@_compiled
def lorentzian(levels: np.ndarray, width: float) -> np.ndarray:
    """Return the Lorentzian's quantiles."""
    return np.array([width * math.tan(math.pi * (level - 0.5)) for level in levels])


@_compiled
def prepare(omega: np.ndarray, levels: np.ndarray, order: float, h: float) -> np.ndarray:
    """Return rows: cos θ and sin θ, the same of half a step's rotation, and the pull's weight.

    Uniform `levels` become phases with the Poisson kernel of the given order for their density.
    """
    rows = np.empty((5, len(omega)))
    for i in range(len(omega)):
        z = complex(math.cos(2 * math.pi * levels[i]), math.sin(2 * math.pi * levels[i]))
        z = (z + order) / (1 + order * z) if order < 1 else 1 + 0j
        half = omega[i] * h / 2
        rows[0, i], rows[1, i] = z.real, z.imag
        rows[2, i], rows[3, i] = math.cos(half), math.sin(half)
        rows[4, i] = math.sin(half) / half if half else 1.0
    return rows


@_compiled
def _survey(rows: np.ndarray, pull: float) -> tuple[complex, complex]:
    """Return the order parameter now, and the mean field at the middle of the coming step."""
    now = field = second = 0j
    weights = 0.0
    for i in range(rows.shape[1]):
        z = complex(rows[0, i], rows[1, i])
        turned = z * complex(rows[2, i], rows[3, i])
        weighted = complex(rows[4, i] * turned.real, rows[4, i] * turned.imag)
        now += z
        field += weighted
        second += weighted * weighted
        weights += rows[4, i] ** 2
    share = 1 / rows.shape[1]
    drift = share * (weights * field - second * field.conjugate())
    return share * now, share * (field + pull / 2 * drift)


@_compiled
def _step(rows: np.ndarray, kick: complex) -> None:
    xs, ys, cosines, sines, weights = rows[0], rows[1], rows[2], rows[3], rows[4]
    for i in range(len(xs)):
        c, s, a, b = cosines[i], sines[i], weights[i] * kick.real, weights[i] * kick.imag
        x, y = xs[i] * c - ys[i] * s, xs[i] * s + ys[i] * c
        # A fixed field moves the circle by the Möbius map z → (z + k) / (1 + conj(k) z).
        u, v = 1 + a * x + b * y, a * y - b * x
        x, y, scale = (x + a) * u + (y + b) * v, (y + b) * u - (x + a) * v, 1 / (u * u + v * v)
        scale *= 1.5 - 0.5 * (x * x + y * y) * scale * scale  # keeps rounding from leaving it
        xs[i], ys[i] = scale * (x * c - y * s), scale * (x * s + y * c)


@_compiled
def advance(rows: np.ndarray, pull: float, orders: np.ndarray) -> None:
    """Store the order parameter now and after each step; `pull` is K h / 2."""
    for k in range(len(orders)):
        orders[k], field = _survey(rows, pull)
        if k + 1 < len(orders):
            _step(rows, pull * field)
