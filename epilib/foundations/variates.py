"""Random numbers inside compiled code, with a stream for each run.

A stream is one 64-bit counter, scrambled as in SplitMix64 (Steele, Lea and Flood 2014). Each draw
returns the value and the advanced stream. Counts are doubles, which are exact up to 9e15.
"""

import math

import numpy as np

from epilib.foundations import checks
from epilib.foundations.compiling import njit

Stream = np.uint64

_STRIDE = np.uint64(0x9E3779B97F4A7C15)
_ONE = np.float64(1).view(np.uint64)
BY_INVERSION = 20.0  # the mean below which counting up from 0 beats rejection
_HALF_LOG_2PI = math.log(2 * math.pi) / 2
_STIRLING_ERRORS = np.array(
    [math.lgamma(k + 1) - (k + 0.5) * math.log(k + 1) + k + 1 - _HALF_LOG_2PI for k in range(30)]
)


def _ziggurat(power: int, base: float, tail: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of 256 layers of equal area under exp(−xᵖ / p) (Marsaglia and Tsang 2000).

    The lowest has a rectangle out to `base`, and beyond it the area `tail`.
    """

    def height(x: float) -> float:
        return math.exp(-(x**power) / power)

    area = base * height(base) + tail
    widths = [area / height(base), base]
    while len(widths) < 256:
        widths.append((-power * math.log(height(widths[-1]) + area / widths[-1])) ** (1 / power))
    return np.array([*widths, 0.0]), np.array([*map(height, widths), 1.0])


_EDGE, _BELL_EDGE = 7.69711747013105, 3.6541528853610088
_WIDTHS, _HEIGHTS = _ziggurat(1, _EDGE, math.exp(-_EDGE))
_BELL_WIDTHS, _BELL_HEIGHTS = _ziggurat(
    2, _BELL_EDGE, math.sqrt(math.pi / 2) * math.erfc(_BELL_EDGE / math.sqrt(2))
)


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
    # The 52 bits become those of a double in [1, 2), since few CPUs convert integers in vectors.
    return np.uint64((bits >> np.uint64(12)) | _ONE).view(np.float64) - (1 - 2.0**-53)


@njit(cache=True)
def uniform(stream: Stream) -> tuple[float, Stream]:
    """Draw from the open interval (0, 1)."""
    stream += _STRIDE
    return _fraction(_scrambled(stream)), stream


@njit(cache=True, forceinline=True)
def try_exponential(stream: Stream) -> tuple[float, bool, Stream]:
    """Draw a number, and say whether it is the one that `exponential` gives, as 98% are."""
    stream += _STRIDE
    bits = _scrambled(stream)
    layer = np.int64(bits & np.uint64(255))
    x = _fraction(bits) * _WIDTHS[layer]
    return x, x < _WIDTHS[layer + 1], stream


@njit(cache=True, forceinline=True)
def exponential(stream: Stream) -> tuple[float, Stream]:
    """Draw a waiting time of mean 1; the ziggurat spares 98% of draws a logarithm."""
    while True:
        x, sure, stream = try_exponential(stream)
        if sure:
            return x, stream
        layer = np.int64(_scrambled(stream) & np.uint64(255))
        u, stream = uniform(stream)
        if layer == 0:
            return _WIDTHS[1] - math.log(u), stream
        if _HEIGHTS[layer] + u * (_HEIGHTS[layer + 1] - _HEIGHTS[layer]) < math.exp(-x):
            return x, stream


@njit(cache=True, forceinline=True)
def normal(stream: Stream) -> tuple[float, Stream]:
    """Draw a standard normal number, by the ziggurat."""
    while True:
        stream += _STRIDE
        bits = _scrambled(stream)
        layer, sign = np.int64(bits & np.uint64(255)), 1 - np.int64(bits & np.uint64(256)) / 128
        x = _fraction(bits) * _BELL_WIDTHS[layer]
        if x < _BELL_WIDTHS[layer + 1]:
            return sign * x, stream
        u, stream = uniform(stream)
        while layer == 0:
            v, stream = uniform(stream)
            x = -math.log(u) / _BELL_EDGE
            if -2 * math.log(v) > x * x:
                return sign * (_BELL_EDGE + x), stream
            u, stream = uniform(stream)
        low, high = _BELL_HEIGHTS[layer], _BELL_HEIGHTS[layer + 1]
        if low + u * (high - low) < math.exp(-x * x / 2):
            return sign * x, stream


@njit(cache=True, error_model="numpy", forceinline=True)
def gamma(stream: Stream, shape: float) -> tuple[float, float, Stream]:
    """Draw x and e such that x exp(−e) is gamma (Marsaglia and Tsang 2000); it may underflow."""
    decay = 0.0
    if shape < 1:
        decay, stream = exponential(stream)
        decay, shape = decay / shape, shape + 1
    d = shape - 1 / 3
    c = 1 / math.sqrt(9 * d)
    while True:
        z, stream = normal(stream)
        u, stream = uniform(stream)
        v = (1 + c * z) ** 3
        # Beyond 1e9 the last test is lost in rounding, and would pass all but 3e-11 of draws.
        sure = u < 1 - 0.0331 * z**4 or not d < 1e9
        if v > 0 and (sure or math.log(u) < z * z / 2 + d * (1 - v + math.log(v))):
            return d * v, decay, stream


@njit(cache=True, error_model="numpy")
def beta(stream: Stream, a: float, b: float) -> tuple[float, Stream]:
    """Draw from the beta law."""
    x, x_decay, stream = gamma(stream, a)
    y, y_decay, stream = gamma(stream, b)
    if x_decay != y_decay:
        y *= math.exp(x_decay - y_decay)
    return 1 / (1 + y / x), stream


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
def binomial_by_inversion(stream: Stream, n: float, p: float) -> tuple[float, Stream]:
    """Draw by counting up from 0, for p up to a half."""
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
def _is_under(level: float, k: float, n: float, p: float) -> bool:
    """Return whether a level is below the binomial probability of k over that of the mode."""
    mode, variance = np.floor((n + 1) * p), n * p * (1 - p)
    gap = abs(k - mode)
    if gap < 16:
        up = down = 1.0
        for i in range(int(gap)):
            up, down = up * ((n - min(k, mode) - i) * p), down * ((min(k, mode) + i + 1) * (1 - p))
        return level * down <= up if k > mode else level * up <= down
    if gap < variance / 2 - 1:  # the normal curve is off by less than this, as in BTPE
        slack = gap / variance * (((gap / 3 + 0.625) * gap + 1 / 6) / variance + 0.5)
        excess = math.log(level) + gap * gap / (2 * variance)
        if abs(excess) > slack:
            return excess < 0
    height = (k - mode) * math.log(p / (1 - p))
    height -= _log_factorial_ratio(k, mode) + _log_factorial_ratio(n - k, n - mode)
    return math.log(level) <= height


@njit(cache=True, error_model="numpy")
def _binomial_by_rejection(stream: Stream, n: float, p: float) -> tuple[float, Stream]:
    """Draw by transformed rejection, with the constants of Hörmann's BTRS (1993)."""
    deviation = math.sqrt(n * p * (1 - p))
    b = 1.15 + 2.53 * deviation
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
        if _is_under(v * (2.83 + 5.1 / b) * deviation / (a / edge**2 + b), k, n, p):
            return k, stream


@njit(cache=True, error_model="numpy")
def binomial(stream: Stream, n: float, p: float) -> tuple[float, Stream]:
    """Draw the number of successes in n trials."""
    rare = min(p, 1 - p)
    if not (n > 0 and rare > 0):
        count = 0.0
    elif n * rare < BY_INVERSION:
        count, stream = binomial_by_inversion(stream, n, rare)
    else:
        count, stream = _binomial_by_rejection(stream, n, rare)
    return (n - count if p > 0.5 else count), stream


@njit(cache=True, error_model="numpy")
def poisson(stream: Stream, mean: float) -> tuple[float, Stream]:
    """Draw a Poisson count: by inversion, or with the constants of Hörmann's PTRS (1993)."""
    while mean < BY_INVERSION:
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
