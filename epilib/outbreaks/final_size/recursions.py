"""The final size in O(n²), for the periods that allow it. Nothing is subtracted."""

import math

import numpy as np

from epilib.foundations.compiling import njit
from epilib.outbreaks.final_size.transition import LIFT, UNDERFLOW

_NEGLIGIBLE_BITS = 100


@njit(cache=True)
def black_ross(n: int, m: int, stages: int, odds_per_susceptible: float) -> np.ndarray:
    """Return the final size for a period made of exponential stages (Black and Ross 2015).

    The next event is an infection, or the end of a stage. The `odds_per_susceptible` are β / n
    over the rate of a stage.

    reach[e] is the chance of ever having k infected with e stages ended, times LIFT.
    """
    final, reach = np.zeros(n + 1), np.zeros(stages * (n + m))
    reach[0] = LIFT
    for k in range(n + 1):
        odds = odds_per_susceptible * (n - k)
        p_stage_ends, p_infection = 1.0 / (1.0 + odds), odds / (1.0 + odds)
        carried = 0.0
        for e in range(stages * (k + m)):
            carried += reach[e]
            if carried < UNDERFLOW * LIFT:
                carried = 0.0
            reach[e] = carried * p_infection
            carried *= p_stage_ends
        final[k] = min(carried / LIFT, 1.0)
    return final


@njit(inline="always")
def _power_of_two(bits: float, count: int) -> tuple[float, int]:
    """Return 2^(bits × count) as a mantissa and an exponent, which lose nothing to its size."""
    coarse = np.float64(np.float32(bits))  # so short that its product is exact
    whole = math.floor(coarse * count)
    return 2.0 ** (coarse * count - whole + (bits - coarse) * count), whole


@njit(cache=True, fastmath={"contract", "reassoc"})
def _convolved(
    mantissas: np.ndarray, exponents: np.ndarray, k: int, halvings: np.ndarray
) -> tuple[float, int]:
    """Return Σ x[0, i] x[1, n - k + i] over i = 1..k, for x in mantissas and exponents."""
    shift, top, total = np.uint64(mantissas.shape[1] - 1 - k), -(2**62), 0.0
    for i in range(np.uint64(1), np.uint64(k + 1)):
        top = max(top, exponents[0, i] + exponents[1, shift + i])
    for i in range(np.uint64(1), np.uint64(k + 1)):
        below = min(top - exponents[0, i] - exponents[1, shift + i], _NEGLIGIBLE_BITS)
        total += mantissas[0, i] * mantissas[1, shift + i] * halvings[np.uint64(below)]
    return total, top


@njit(cache=True)
def random_graph(n: int, m: int, hazard: float) -> np.ndarray:
    """Return the final size for a constant period, which one escapes with chance q = exp(-hazard).

    The cases are those whom a random graph connects to the m. So P_k = C(n, k) q^((m + k)(n - k))
    A_k, where A_k is the chance that all of k are connected to them. Take the m away, and let the
    first of the k be left in a component of i. For a_k = A_k q^(-k(k - 1)/2) / k! that gives

        k a_k = Σ c_i (1 - q^(m i)) a_(k - i),

    where c_i is q^(1 - i) times the a_(i - 1) of one infective. These overflow a double, so each
    has an exponent of its own.
    """
    bits = min(hazard, 800.0) / math.log(2.0)  # beyond, nobody escapes
    halvings = np.empty(_NEGLIGIBLE_BITS + 1)
    for i in range(len(halvings)):
        halvings[i] = math.ldexp(1.0, -i)
    # Row 0 has the factors of a in the sum, row 1 has a backwards, and row 2 has c.
    mantissas, exponents = np.ones((3, n + 1)), np.zeros((3, n + 1), np.int64)
    for run in range(min(m, 2)):
        infectives = m if run else 1
        for k in range(1, n + 1):
            if not run:
                growth, whole = _power_of_two(bits, k - 1)
                mantissas[2, k] = mantissas[1, n - k + 1] * growth
                exponents[2, k] = exponents[1, n - k + 1] + whole
            reached, whole = math.frexp(-math.expm1(-hazard * infectives * k))
            mantissas[0, k], exponents[0, k] = mantissas[2, k] * reached, exponents[2, k] + whole
            total, top = _convolved(mantissas, exponents, k, halvings)
            mantissas[1, n - k], whole = math.frexp(total / k)
            exponents[1, n - k] = top + whole
    final, ways, ways_exponent = np.empty(n + 1), 1.0, 0
    for k in range(n + 1):
        escape, whole = _power_of_two(-bits, k * (n - k) + k * (k - 1) // 2)
        first = max(-bits * m * (n - k), -1e6)
        exponent = ways_exponent + exponents[1, n - k] + whole + math.floor(first)
        mantissa = ways * mantissas[1, n - k] * escape * 2.0 ** (first - math.floor(first))
        chance = math.ldexp(mantissa, max(exponent, -2000))
        final[k] = min(chance, 1.0) if chance > UNDERFLOW else 0.0
        ways, whole = math.frexp(ways * (n - k))
        ways_exponent += whole
    return final
