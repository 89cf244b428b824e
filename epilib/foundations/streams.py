"""Random numbers inside compiled code, with a stream for each run.

A stream is one 64-bit counter, scrambled as in SplitMix64 (Steele, Lea and Flood 2014). Each draw
returns the value and the advanced stream. Counts are doubles, which are exact up to 9e15.
"""

import math

import numpy as np
from numba import njit

from epilib.foundations import checks

Stream = np.uint64

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_BY_INVERSION = 20.0  # the mean below which counting up from 0 beats rejection
_HALF_LOG_2PI = math.log(2 * math.pi) / 2
_STIRLING_ERRORS = np.array(
    [math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - _HALF_LOG_2PI for k in range(30)]
)


def _ziggurat(layers: int = 256, base: float = 7.69711747013105) -> np.ndarray:
    """Return the widths of layers of equal area under exp(−x) (Marsaglia and Tsang 2000)."""
    area, widths = (base + 1) * math.exp(-base), [base + 1, base]
    while len(widths) < layers:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat()
_HEIGHTS = np.exp(-_WIDTHS)


def key(rng: checks.Seed) -> Stream:
    """Draw the one number from which all the streams of a simulation follow."""
    return checks.generator(rng).integers(2**64, dtype=np.uint64)


@njit(cache=True)
def _scrambled(z: Stream) -> Stream:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@njit(cache=True)
def stream_of(key: Stream, run: int) -> Stream:
    """Return a run's stream, which depends neither on its thread nor on the other runs."""
    return _scrambled(key + _scrambled(np.uint64(run + 1) * _STRIDE))


@njit(cache=True)
def _fraction(bits: Stream) -> float:
    return (float(np.int64(bits >> np.uint64(12))) + 0.5) * 2.0**-52


@njit(cache=True)
def uniform(stream: Stream) -> tuple[float, Stream]:
    """Draw from the open interval (0, 1)."""
    stream += _STRIDE
    return _fraction(_scrambled(stream)), stream


@njit(cache=True, forceinline=True)
def exponential(stream: Stream) -> tuple[float, Stream]:
    """Draw a waiting time of mean 1; the ziggurat spares 98% of draws a logarithm."""
    while True:
        stream += _STRIDE
        bits = _scrambled(stream)
        layer = np.int64(bits & np.uint64(255))
        x = _fraction(bits) * _WIDTHS[layer]
        if x < _WIDTHS[layer + 1]:
            return x, stream
        u, stream = uniform(stream)
        if layer == 0:
            return _WIDTHS[1] - math.log(u), stream
        if _HEIGHTS[layer] + u * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-x):
            return x, stream


@njit(cache=True, error_model="numpy")
def _stirling_error(k: float) -> float:
    """Return log k! − [(k + 1/2) log(k + 1) − (k + 1) + log(2π) / 2]."""
    if k < len(_STIRLING_ERRORS):
        return _STIRLING_ERRORS[int(k)]
    x = 1 / (k + 1)
    return x * (1 / 12 - x * x * (1 / 360 - x * x / 1260))


@njit(cache=True, error_model="numpy")
def _log_factorial_ratio(k: float, m: float) -> float:
    """Return log(k! / m!), without the cancellation of two log-gammas."""
    smooth = (k + 0.5) * math.log1p((k - m) / (m + 1)) + (k - m) * (math.log(m + 1) - 1)
    return smooth + _stirling_error(k) - _stirling_error(m)


@njit(cache=True, error_model="numpy")
def _binomial_by_inversion(stream: Stream, n: float, p: float) -> tuple[float, Stream]:
    none, odds = math.exp(n * math.log1p(-p)), p / (1 - p)
    while True:
        u, stream = uniform(stream)
        k, mass = 0.0, none
        while u > mass > 0:
            u -= mass
            mass *= odds * (n - k) / (k + 1)
            k += 1
        if mass > 0:  # or else rounding left u beyond the last value
            return k, stream


@njit(cache=True, error_model="numpy")
def _binomial_by_rejection(stream: Stream, n: float, p: float) -> tuple[float, Stream]:
    """Draw by transformed rejection, with the constants of Hörmann's BTRS (1993)."""
    spread = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * spread
    a = -0.0873 + 0.0248 * b + 0.01 * p
    while True:
        u, stream = uniform(stream)
        v, stream = uniform(stream)
        edge = min(u, 1 - u)
        k = np.floor((2 * a / edge + b) * (u - 0.5) + n * p + 0.5)
        if not 0 <= k <= n:
            continue
        if edge >= 0.07 and v <= 0.92 - 4.2 / b:
            return k, stream
        mode = np.floor((n + 1) * p)
        height = (k - mode) * math.log(p / (1 - p))
        height -= _log_factorial_ratio(k, mode) + _log_factorial_ratio(n - k, n - mode)
        if math.log(v * (2.83 + 5.1 / b) * spread / (a / edge**2 + b)) <= height:
            return k, stream


@njit(cache=True, error_model="numpy")
def binomial(stream: Stream, n: float, p: float) -> tuple[float, Stream]:
    """Draw the number of successes in n trials."""
    rare = min(p, 1 - p)
    if not (n > 0 and rare > 0):
        count = 0.0
    elif n * rare < _BY_INVERSION:
        count, stream = _binomial_by_inversion(stream, n, rare)
    else:
        count, stream = _binomial_by_rejection(stream, n, rare)
    return (n - count if p > 0.5 else count), stream


@njit(cache=True, error_model="numpy")
def poisson(stream: Stream, mean: float) -> tuple[float, Stream]:
    """Draw a Poisson count: by inversion, or with the constants of Hörmann's PTRS (1993)."""
    while mean < _BY_INVERSION:
        u, stream = uniform(stream)
        k, mass = 0.0, math.exp(-mean)
        while u > mass > 0:
            u -= mass
            k += 1
            mass *= mean / k
        if mass > 0:
            return k, stream
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = -0.059 + 0.02483 * b
    while True:
        u, stream = uniform(stream)
        v, stream = uniform(stream)
        edge = min(u, 1 - u)
        k = np.floor((2 * a / edge + b) * (u - 0.5) + mean + 0.43)
        if k < 0:
            continue
        if edge >= 0.07 and v <= 0.9277 - 3.6224 / (b - 2):
            return k, stream
        excess = k + 1 - mean
        height = excess - k * math.log1p(excess / mean) - math.log(k + 1) / 2
        height -= _HALF_LOG_2PI + _stirling_error(k)
        if math.log(v * (1.1239 + 1.1328 / (b - 3.4)) / (a / edge**2 + b)) <= height:
            return k, stream
