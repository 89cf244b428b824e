"""Speed of StandardSIR.final_size(), side by side with the usual methods.

Name the folder of another checkout, and its first call is timed in turn with this one's.
"""

import functools
import itertools
import math
import os
import resource
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import mpmath as mp
import numpy as np
import sympy as sp
from numba import njit
from timing import seconds

import epilib as epi

CLOSED_FORMS = [
    (epi.Exponential(), lambda s: 1 / (1 + s)),
    (epi.Gamma(2, 2), lambda s: (2 / (2 + s)) ** 2),
    (epi.Constant(), lambda s: mp.exp(-s)),
    (epi.Uniform(), lambda s: -mp.expm1(-2 * s) / (2 * s) if s else mp.mpf(1)),
]
T = sp.Symbol("t", positive=True)
OTHERS = [
    epi.LogNormal(),
    epi.Weibull(),
    epi.Gamma(0.05, 0.05),
    epi.Weibull(0.5, 0.5),
    epi.LogNormal(0, 1),
    epi.Period.from_density(9 * 8**9 / (8 + T) ** 10, T),
]
FIRST_CALLS = ["Exponential()", "Constant()", "Gamma()", "Uniform()", "LogNormal()", "Weibull()"]
NEW_RATES = (2 + 1e-6 * i for i in itertools.count())


def ours(n, period):
    """Build a model with a contact rate not used before, and solve it."""
    return epi.StandardSIR(susceptibles=n, contact_rate=next(NEW_RATES), period=period).final_size()


def forward_substitution(n, transform):
    """Solve Ball's system in mpmath at 2.5 n bits, with running powers and binomials."""
    with mp.workprec(int(2.5 * n)):
        law = []
        for row in range(n + 1):
            inverse = 1 / transform(mp.mpf(2) * (n - row) / n)
            ways = math.comb(n, row)
            remainder, power = mp.mpf(ways), inverse
            for k in range(row):
                remainder -= ways * law[k] * power
                ways, power = ways * (row - k) // (n - k), power * inverse
            law.append(remainder / power)
    return law


@njit
def black_ross(n, rate):
    """Follow the Markov epidemic event by event, in O(n²)."""
    reach, law = np.zeros(n + 1), np.zeros(n + 1)
    reach[0] = 1.0
    for k in range(n + 1):
        recovery = 1 / (1 + rate * (n - k) / n)
        carried = 0.0
        for removed in range(k + 1):
            carried += reach[removed]
            if carried < 1e-290:  # subnormal numbers would slow the rival unfairly
                carried = 0.0
            reach[removed] = carried * (1 - recovery)
            carried *= recovery
        law[k] = carried
    return law


def first_call(period, n, checkout, cache):
    """Time the import and first call in a new process."""
    code = (
        "import time; began = time.perf_counter(); import epilib as epi; "
        f"epi.StandardSIR(susceptibles={n}, contact_rate=2, period=epi.{period}).final_size(); "
        "print(time.perf_counter() - began)"
    )
    environment = os.environ | {"NUMBA_CACHE_DIR": cache}
    return float(
        subprocess.check_output([sys.executable, "-c", code], env=environment, cwd=checkout)
    )


def main():
    """Print the tables."""
    os.environ["EPILIB_PROGRESS"] = "0"
    print(f"Against forward substitution in mpmath (backend: {mp.libmp.BACKEND})")
    for (period, transform), n in itertools.product(CLOSED_FORMS, (200, 1000)):
        baseline = np.array(forward_substitution(200, transform), float)
        model = epi.StandardSIR(susceptibles=200, contact_rate=2, period=period)
        np.testing.assert_allclose(baseline, model.final_size().probabilities, rtol=1e-10)
        slow = seconds(forward_substitution, n, transform, repeats=5 if n == 200 else 1)
        fast = seconds(ours, n, period, repeats=21)
        print(f"| {period} | {n:,} | {slow:.3g} s | {1e3 * fast:.2g} ms | {slow / fast:,.0f}× |")

    np.testing.assert_allclose(
        black_ross(3000, 2.0), ours(3000, CLOSED_FORMS[0][0]).probabilities, atol=1e-4
    )
    rival = seconds(black_ross, 100_000, 2.0)
    print(f"\nn = 10,000, n = 100,000, their ratio, and the lead over Black-Ross ({rival:.1f} s)")
    for period in [period for period, _ in CLOSED_FORMS] + OTHERS:
        small, large = seconds(ours, 10_000, period, repeats=5), seconds(ours, 100_000, period)
        print(
            f"| {period} | {small:.2g} s | {large:.2g} s "
            f"| {large / small:.0f} | {rival / large:.1f}× |"
        )
    print(f"LogNormal(-2, 2) at n = 5,000: {seconds(ours, 5000, epi.LogNormal(-2, 2)):.1f} s")
    print(f"Peak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
    print(f"n = 1,000,000, exponential: {seconds(ours, 10**6, epi.Exponential()):.1f} s")

    print("\nImport and first call, with a cold and a warm compile cache")
    checkouts = [Path(epi.__file__).parents[1], *sys.argv[1:]]
    for period, n in itertools.product(FIRST_CALLS, (200, 10_000)):
        with tempfile.TemporaryDirectory() as cache:
            calls = [
                functools.partial(first_call, period, n, checkout, f"{cache}/{i}")
                for i, checkout in enumerate(checkouts)
            ]
            times = zip(*([call() for call in calls] for _ in range(4)), strict=True)
            cells = [f"{cold:.1f} s | {statistics.median(warm):.2f} s" for cold, *warm in times]
        print(f"| {period} | {n:,} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
