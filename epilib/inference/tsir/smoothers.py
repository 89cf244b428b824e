"""Smooth trends with their slopes, each in time and memory proportional to the data.

Lowess and loess are Cleveland's (1979, J. Amer. Statist. Assoc. 74).

The x here rise from 0 to 1. `smoothing` scales how far a point's influence reaches.
"""

import numpy as np
from scipy import interpolate, linalg, optimize

Trend = tuple[np.ndarray, np.ndarray]

_GRID = np.linspace(0, 1, 41)


def _through(values: np.ndarray, x: np.ndarray) -> Trend:
    curve = interpolate.CubicSpline(_GRID, values)
    return curve(x), curve(x, 1)


def _linear(x: np.ndarray, y: np.ndarray, smoothing: float) -> Trend:
    slope = (x - x.mean()) @ y / ((x - x.mean()) @ x)
    return y.mean() + slope * (x - x.mean()), np.full(len(x), slope)


def _spline(x: np.ndarray, y: np.ndarray, smoothing: float) -> Trend:
    """Penalise curvature down to 2 + 0.5 / smoothing² degrees of freedom."""
    knots = np.arange(-3, 44) / 40
    basis = interpolate.BSpline.design_matrix(x, knots, 3, extrapolate=True)
    gram, bends = (basis.T @ basis).toarray(), np.diff(np.eye(43), 2, axis=0)
    penalty = len(x) * bends.T @ bends
    shares, vectors = linalg.eigh(gram, gram + penalty)  # both are diagonal in this basis
    shares = shares.clip(0, 1)

    def weights(log_penalty: float) -> np.ndarray:
        return 1 / (shares + np.exp(log_penalty) * (1 - shares))

    freedom = min(2 + 0.5 / smoothing**2, 0.9 * (shares @ weights(-15)))
    found = optimize.brentq(lambda log: shares @ weights(log) - max(freedom, 2.001), -15, 18)
    curve = interpolate.BSpline(knots, vectors @ (weights(found) * (vectors.T @ (basis.T @ y))), 3)
    return curve(x), curve(x, 1)


def _local_lines(x: np.ndarray, y: np.ndarray, span: float, trust: np.ndarray) -> Trend:
    """Fit a line at each point of a grid, with tricube weights on the nearest share of the data."""
    values, count = [], int(min(max(span * len(x), 4), len(x)))
    for centre in _GRID:
        gaps = x - centre
        radius = np.partition(abs(gaps), count - 1)[count - 1] * max(span, 1) + 1e-9
        roots = np.sqrt(trust * np.maximum(1 - (abs(gaps) / radius) ** 3, 1e-4) ** 3 + 1e-14)
        values.append(np.polyfit(gaps, y, 1, w=roots)[1])
    return _through(np.array(values), x)


def _loess(x: np.ndarray, y: np.ndarray, smoothing: float) -> Trend:
    return _local_lines(x, y, 0.75 * smoothing, np.ones(len(x)))


def _lowess(x: np.ndarray, y: np.ndarray, smoothing: float) -> Trend:
    """Smooth as Cleveland does, with one more pass that distrusts large residuals."""
    errors = abs(y - _local_lines(x, y, 2 / 3 * smoothing, np.ones(len(x)))[0])
    trust = np.maximum(1 - (errors / (6 * np.median(errors) + 1e-300)).clip(0, 1) ** 2, 0) ** 2
    return _local_lines(x, y, 2 / 3 * smoothing, trust)


def _gaussian_process(x: np.ndarray, y: np.ndarray, smoothing: float) -> Trend:
    """Add to the line a process of length scale smoothing / 2, with as much variance as the noise.

    The scale is not estimated: the likelihood would take the epidemics themselves for the trend.
    """
    values, vectors = np.linalg.eigh(
        np.exp(-2 * (np.subtract.outer(_GRID, _GRID) / smoothing) ** 2)
    )
    on_grid = np.column_stack([np.ones(len(_GRID)), _GRID, vectors * np.sqrt(values.clip(0))])
    features = interpolate.CubicSpline(_GRID, on_grid)(x)
    prior = np.diag([0.0, 0.0, *np.ones(len(_GRID))])
    return _through(on_grid @ np.linalg.solve(features.T @ features + prior, features.T @ y), x)


SMOOTHERS = {
    "linear": _linear,
    "spline": _spline,
    "loess": _loess,
    "lowess": _lowess,
    "gaussian_process": _gaussian_process,
}
