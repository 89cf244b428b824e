"""Speed of the chain binomials, beside a plain loop and, if it is installed, CDC's reedfrost."""

import importlib.util
import os
import random
import resource
from functools import partial

import numpy as np
from timing import seconds

import epilib as epi


def plain_loop(runs):
    """Simulate Reed-Frost outbreaks at x₀ = 6, p = 0.2 with the standard library."""
    draw, results = random.Random(1).random, []
    for _ in range(runs):
        x, y, t = 6, 1, 0
        while y:
            escape, y = 0.8**y, 0
            for _ in range(x):
                y += draw() > escape
            x, t = x - y, t + 1
        results.append((6 - x, t))
    return results


def final_size(family, n):
    """Build a model at p = 2/n and solve it."""
    return family(susceptibles=n, p=2 / n).final_size().probabilities


def against_reedfrost():
    """Compare the whole law at n = 100 with the peer's."""
    import reedfrost

    laws = []

    def theirs():
        model = reedfrost.ReedFrost(s0=100, params={"p": 0.02})
        laws.append([model.prob_final_i_cum_extra(k) for k in range(101)])

    slow, fast = seconds(theirs), seconds(final_size, epi.ReedFrost, 100, repeats=51)
    np.testing.assert_allclose(final_size(epi.ReedFrost, 100), laws[0], rtol=1e-10)
    print(f"| Reed-Frost law, n = 100 | {slow:.2g} s | {1e3 * fast:.2g} ms | {slow / fast:,.0f}× |")


def main():
    """Print the tables."""
    os.environ["EPILIB_PROGRESS"] = "0"
    simulate = partial(epi.ReedFrost(susceptibles=6, p=0.2).simulate_outbreaks, runs=10**6, rng=1)
    slow, fast = seconds(plain_loop, 10**6, repeats=3), seconds(simulate, repeats=9)
    print(f"| A million outbreaks | {slow:.2g} s | {1e3 * fast:.0f} ms | {slow / fast:.0f}× |")
    print("\nFinal size at n = 10,000; duration and 50 generations of means at n = 1,000")
    for family in (epi.ReedFrost, epi.Greenwood):
        model = family(susceptibles=1000, p=0.002)
        times = [
            seconds(final_size, family, 10_000, repeats=3),
            seconds(model.duration),
            seconds(partial(model.mean_path, generations=50)),
        ]
        print(f"| {family.__name__} |", *(f"{time:.2g} s |" for time in times))
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
    if importlib.util.find_spec("reedfrost"):
        against_reedfrost()
    else:
        print("The package reedfrost is not installed, so that comparison is left out.")


if __name__ == "__main__":
    main()
