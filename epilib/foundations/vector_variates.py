"""The draws of `variates`, made for many streams at once in the CPU's vector registers.

Each stream has a lane. The loops over the lanes have no branches and call no library, so that the
compiler can vectorise them. What they leave undecided goes to the scalar routine, which draws the
same number from the same stream.
"""

import math
from typing import Any

import numpy as np

from epilib.foundations import variates
from epilib.foundations.compiling import njit
from epilib.foundations.variates import Stream

LANES = 128
# The rows of a flat scratch array, whose fixed offsets show the compiler that they do not overlap.
TRIALS, CHANCES, DRAWS, _UNIFORMS = range(0, 4 * LANES, LANES)
# The rest are for the lanes that need some work, which are packed together.
_MEANS, _RARER, _LEVELS, _COUNTS, _LOGS, _SLACKS, SCRATCH_SIZE = range(4 * LANES, 11 * LANES, LANES)
# Those of the streams: as they stand, before a draw, and packed with the lanes that they came from.
_BEFORE, _PACKED, _ORIGINS, STREAMS_SIZE = range(LANES, 5 * LANES, LANES)

_REJECTED, _UNDECIDED = -1.0, -2.0
_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, which is left in the lowest bits
_WHOLE = np.float64(2.0**52).view(np.int64)  # the same in reverse
_LOG_2_HIGH = math.floor(math.log(2) * 2**32) / 2**32
_ROOT_2PI = math.sqrt(2 * math.pi)
_LOG_2_LOW = 1.9082149292705877e-10
_EXP_SERIES = np.array([1 / math.factorial(k) for k in range(2, 14)])
_ARTANH_SERIES = 1 / np.arange(1, 33, 2)

_options: Any = {"cache": True, "error_model": "numpy", "_nrt": False}
_kernel, _inlined = njit(**_options), njit(forceinline=True, **_options)
_fused = njit(fastmath={"contract"}, forceinline=True, **_options)  # multiplies and adds at once


@_fused
def _cubic(c: np.ndarray, i: int, x: float) -> float:
    return (c[i] + c[i + 1] * x) + x * x * (c[i + 2] + c[i + 3] * x)


@_fused
def _twelve_terms(c: np.ndarray, i: int, x: float) -> float:
    """Sum a power series from its coefficient i, by Estrin's scheme, which has no loop."""
    fourth = (x * x) * (x * x)
    return _cubic(c, i, x) + fourth * (_cubic(c, i + 4, x) + fourth * _cubic(c, i + 8, x))


@_inlined
def exp_and_expm1(x: float) -> tuple[float, float]:
    """Return exp(x) and exp(x) − 1, for x below 700. Below −700 it counts as −700."""
    x = x if x > -700 else -700.0
    shifted = x * (1 / math.log(2)) + _ROUNDER
    rest = x - (shifted - _ROUNDER) * _LOG_2_HIGH - (shifted - _ROUNDER) * _LOG_2_LOW
    exponent = np.float64(shifted).view(np.uint64) + np.uint64(1023)
    power = np.uint64(exponent << np.uint64(52)).view(np.float64)
    excess = power * (rest + rest * rest * _twelve_terms(_EXP_SERIES, 0, rest))
    return power + excess, (power - 1) + excess


@_inlined
def _artanh_ratio(z: float) -> float:
    """Return artanh(z) / z, for z up to a third."""
    x = z * z
    return _cubic(_ARTANH_SERIES, 0, x) + (x * x) * (x * x) * _twelve_terms(_ARTANH_SERIES, 4, x)


@_inlined
def _mean_and_chance(scratch: np.ndarray, j: int, is_poisson: bool) -> tuple[float, float]:
    """Return those of the rarer outcome. A Poisson count is the limit of no chance."""
    n, p = scratch[TRIALS + j], scratch[CHANCES + j]
    rare = p if p < 1 - p else 1 - p
    return n * (rare * (not is_poisson) + is_poisson), rare * (not is_poisson)


@_kernel
def _one(
    stream: Stream, scratch: np.ndarray, j: int, is_poisson: bool, invert: bool
) -> tuple[float, Stream]:
    n, rare = scratch[TRIALS + j], _mean_and_chance(scratch, j, is_poisson)[1]
    if is_poisson:
        return variates.poisson(stream, n)
    if invert:
        return variates.binomial_by_inversion(stream, n, rare)
    return variates.binomial(stream, n, rare)


@_inlined
def _origin(streams: np.ndarray, i: int) -> Any:
    """Return the lane that a packed one came from; the mask shows that it is not negative."""
    return np.int64(streams[_ORIGINS + i]) & (LANES - 1)


@_inlined
def _pack(
    streams: np.ndarray, scratch: np.ndarray, at: int, lane: int, stream: Stream, law: tuple
) -> None:
    # Unsigned indices spare Numba the test for negative ones.
    streams[np.uint64(_PACKED + at)], streams[np.uint64(_ORIGINS + at)] = stream, lane
    scratch[np.uint64(_MEANS + at)], scratch[np.uint64(_RARER + at)] = law


@njit(fastmath={"contract"}, **_options)
def _count_up(scratch: np.ndarray, size: int) -> None:
    """Take each probability off a packed lane's level, from that of 0 until none is left."""
    masses, rises, odds = _LOGS, _MEANS, _RARER
    for i in range(size):
        mean, p = scratch[_MEANS + i], scratch[_RARER + i]
        share = 1 / ((1 - p) * (2 - p))
        # log(1 − p) = −2 artanh(z), and the number of trials is the mean over p.
        z, half = p * (1 - p) * share, mean * (1 - p) * share
        scratch[masses + i], scratch[_COUNTS + i] = -2 * half * _artanh_ratio(z), 0.0
        scratch[rises + i], scratch[odds + i] = (mean + p) * (2 - p) * share, p * (2 - p) * share
    for i in range(size):
        scratch[masses + i] = exp_and_expm1(scratch[masses + i])[0]
    k, going = 0, size
    while going:
        going = 0
        for i in range(size):
            level, mass, passed = scratch[_LEVELS + i], scratch[masses + i], 0
            for further in range(1, 7):
                level -= mass
                passed += level > 0
                mass *= scratch[rises + i] * (1 / (k + further)) - scratch[odds + i]
            more = (level > 0) & (mass > 1e-40)  # or else rounding left it beyond the last value
            scratch[_LEVELS + i], scratch[masses + i] = level, mass if more else 0.0
            scratch[_COUNTS + i] += np.uint64(passed | _WHOLE).view(np.float64) - 2.0**52
            going += more
        k += 6


@_kernel
def _invert_all(scratch: np.ndarray, size: int, is_poisson: bool) -> int:
    """Draw by inversion wherever there is a uniform number; return how many are left to do."""
    for j in range(size):
        mean, p = _mean_and_chance(scratch, j, is_poisson)
        level = scratch[_LEVELS + j] = scratch[_UNIFORMS + j]
        scratch[_MEANS + j], scratch[_RARER + j] = mean * (level > 0), p * (level > 0)
    _count_up(scratch, size)
    left = 0
    for j in range(size):
        scratch[DRAWS + j] = k = scratch[_COUNTS + j]
        undone = (scratch[_LEVELS + j] > 0) | ((k > scratch[TRIALS + j]) & (not is_poisson))
        scratch[_UNIFORMS + j] *= undone
        left += undone
    return left


@_kernel
def _invert_some(streams: np.ndarray, scratch: np.ndarray, size: int, is_poisson: bool) -> None:
    """Do the same for lanes that are worth packing first, and leave none."""
    count = 0
    for j in range(size):
        streams[np.uint64(_ORIGINS + count)] = j
        count += scratch[_UNIFORMS + j] > 0
    padded = (count + 3) // 4 * 4 if count > 2 else 0  # whole vectors
    for i in range(max(padded, count)):
        j = _origin(streams, min(i, count - 1))
        scratch[_MEANS + i], scratch[_RARER + i] = _mean_and_chance(scratch, j, is_poisson)
        scratch[_LEVELS + i] = scratch[_UNIFORMS + j]
    _count_up(scratch, padded)
    for i in range(count):
        j, k = _origin(streams, i), scratch[_COUNTS + i]
        if scratch[_LEVELS + i] > 0 or (k > scratch[TRIALS + j] and not is_poisson):
            k, streams[j] = _one(streams[_BEFORE + j], scratch, j, is_poisson, True)
        scratch[DRAWS + j] = k


@_inlined
def _entropy(x: float) -> float:
    """Return ((1 + x) log(1 + x) − x) / x², to within x⁴ / 14 for |x| up to 0.53."""
    return 1 / 2 - x * (1 / 6) + x * x * (1 / 12 - x * (1 / 20))


@_inlined
def squeeze(k: float, mean: float, p: float) -> tuple[float, float]:
    """Bound the log of the binomial probability of k over that of the mode, for a mean from 20.

    Return the upper bound, and how far below it the lower one is.

    The sums of logarithms in the factorials are taken as integrals, and those as series. Farther
    than half the mode from it, the probability is known only to be smaller still.
    """
    mode = np.floor(mean + p)
    middle, gap = mode + 0.5, k - mode
    near = abs(gap) <= middle / 2
    gap = gap if near else math.copysign(middle / 2, gap)
    scale = 1 / (middle * (1 - p))
    x, y = gap * scale * (1 - p), -gap * p / (mean - p * (mode - 0.5))
    tilt = (mean + p - middle) * scale
    log = gap * (tilt - tilt * tilt / 2 - x * _entropy(x) + y * _entropy(y))
    slack = gap * x * (x * x) * (x * x) * (1 / 6) + 0.25 * scale + 1e-7
    return log + slack, 2 * slack if near else math.inf


@_kernel
def _attempt(streams: np.ndarray, scratch: np.ndarray, size: int, is_poisson: bool) -> None:
    """Make one of Hörmann's trials in each packed lane. Short loops keep the CPU busy."""
    for i in range(size):
        streams[_BEFORE + i] = streams[_PACKED + i]
        scratch[_COUNTS + i], stream = variates.uniform(streams[_PACKED + i])
        scratch[_LEVELS + i], streams[_PACKED + i] = variates.uniform(stream)
    for i in range(size):
        mean, p, u = scratch[_MEANS + i], scratch[_RARER + i], scratch[_COUNTS + i]
        deviation, edge = math.sqrt(mean * (1 - p)), u if u < 1 - u else 1 - u
        b = (0.931 if is_poisson else 1.15) + 2.53 * deviation
        a = (0.02483 if is_poisson else 0.0248) * b + (-0.059 if is_poisson else -0.0873) + 0.01 * p
        shift = (2 * a / edge + b) * (u - 0.5)
        scratch[_COUNTS + i] = np.floor(shift + mean + (0.43 if is_poisson else 0.5))
        # At its mode the Poisson probability is 1 / √(2π mean), to within the squeeze's slack.
        pole = b - (3.4 if is_poisson else 0.0)
        hat = (1.1239 * _ROOT_2PI if is_poisson else 2.83) * pole
        hat += 1.1328 * _ROOT_2PI if is_poisson else 5.1
        scratch[_LEVELS + i] *= hat * deviation * edge * edge / (pole * (a + b * edge * edge))
    for i in range(size):
        k, mean, p = scratch[_COUNTS + i], scratch[_MEANS + i], scratch[_RARER + i]
        scratch[_LOGS + i], scratch[_SLACKS + i] = squeeze(k, mean, p)
    for i in range(size):
        k, level = scratch[_COUNTS + i], scratch[_LEVELS + i]
        upper = exp_and_expm1(scratch[_LOGS + i])[0]
        otherwise = _REJECTED if (level > upper) | (k < 0) else _UNDECIDED
        scratch[_COUNTS + i] = k if level <= upper * (1 - scratch[_SLACKS + i]) else otherwise


@_kernel
def _reject(
    streams: np.ndarray, scratch: np.ndarray, size: int, is_poisson: bool, least: float
) -> None:
    """Draw wherever the mean is at least `least`, packing the lanes that must try again."""
    count = 0
    for j in range(size):
        law = _mean_and_chance(scratch, j, is_poisson)
        _pack(streams, scratch, count, j, streams[j], law)
        count += law[0] >= least
    while count > 2:
        _attempt(streams, scratch, (count + 3) // 4 * 4, is_poisson)  # in whole vectors
        tried, count = count, 0
        for i in range(tried):
            j, k = _origin(streams, i), scratch[_COUNTS + i]
            stream, law = streams[_PACKED + i], (scratch[_MEANS + i], scratch[_RARER + i])
            if k == _UNDECIDED:
                k, stream = _one(streams[_BEFORE + i], scratch, j, is_poisson, False)
            scratch[np.uint64(DRAWS + j)], streams[np.uint64(j)] = k, stream
            _pack(streams, scratch, count, j, stream, law)
            count += k == _REJECTED
    for i in range(count):
        j = _origin(streams, i)
        scratch[DRAWS + j], streams[j] = _one(streams[j], scratch, j, is_poisson, False)


@_kernel
def counts(
    streams: np.ndarray, scratch: np.ndarray, size: int, is_poisson: bool, by_inversion: float
) -> None:
    """Draw binomials from the rows `TRIALS` and `CHANCES` into `DRAWS`; or Poisson counts.

    The Poisson means stand in `TRIALS`. Means below `by_inversion` are drawn that way.
    """
    small = large = 0
    for j in range(size):
        mean = _mean_and_chance(scratch, j, is_poisson)[0]
        inverts = (mean > 0) & (mean < by_inversion)
        u, after = variates.uniform(streams[j])
        is_open = inverts & (u > 1 - mean)  # or else 0 is certain, by Bernoulli's inequality
        # A choice here would become a masked store, which some CPUs are slow at.
        streams[_BEFORE + j] = streams[j]
        streams[j] += (after - streams[j]) * np.uint64(inverts)
        scratch[_UNIFORMS + j], scratch[DRAWS + j] = u if is_open else -1.0, 0.0
        small, large = small + is_open, large + (mean >= by_inversion)
    if small > size // 2 + 2:
        small = _invert_all(scratch, size, is_poisson)
    if small:
        _invert_some(streams, scratch, size, is_poisson)
    if large:
        _reject(streams, scratch, size, is_poisson, by_inversion)
    for j in range(0 if is_poisson else size):
        drawn = scratch[DRAWS + j]
        scratch[DRAWS + j] = scratch[TRIALS + j] - drawn if scratch[CHANCES + j] > 0.5 else drawn


@_kernel
def unit_gammas(streams: np.ndarray, scratch: np.ndarray, size: int) -> None:
    """Draw gamma numbers of mean 1 into `DRAWS`, with the shapes in `TRIALS`."""
    for j in range(size):
        shape = scratch[TRIALS + j]
        scratch[DRAWS + j], scratch[_LEVELS + j], streams[j] = variates.gamma(streams[j], shape)
    for j in range(size):
        scratch[DRAWS + j] *= exp_and_expm1(-scratch[_LEVELS + j])[0] / scratch[TRIALS + j]
