"""Speed of the chain binomials, beside a plain loop, the first release and CDC's reedfrost.

The release is measured if Git has it, and reedfrost if it is installed.
"""

import importlib.util
import io
import multiprocessing
import os
import random
import resource
import subprocess
import sys
import tempfile
import zipfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import sympy as sp
from timing import seconds

import epilib as epi

RELEASE = "b167fcd"
x, y, p = sp.symbols("x y p")
OVER_TIME = {
    "Reed-Frost, p = 2/n": ("ReedFrost", {"p": 0.002}),
    "Reed-Frost, p = 0.5/n": ("ReedFrost", {"p": 0.0005}),
    "Reed-Frost, p = 1/n": ("ReedFrost", {"p": 0.001}),
    "Reed-Frost, p = 10/n": ("ReedFrost", {"p": 0.01}),
    "Reed-Frost, p = 2/n, 50 infectives": ("ReedFrost", {"p": 0.002, "infectives": 50}),
    "En'ko, 3 contacts": ("Enko", {"contacts": 3}),
    "Escape x / (x + y)": ("ChainBinomial", {"p": 1, "escape": x / (x + p * y)}),
    "Greenwood, p = 2/n": ("Greenwood", {"p": 0.002}),
}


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


def timed_law(family, arguments, method):
    """Return the time for the duration or for 50 generations of means, and the numbers."""
    laws = []

    def solve(n):
        model = getattr(epi, family)(susceptibles=n, **arguments)
        law = model.mean_path(generations=50) if method == "means" else model.duration()
        laws.append(np.asarray(getattr(law, "probabilities", law)))

    solve(40)
    first = seconds(solve, 1000)
    return first if first > 2 else seconds(solve, 1000, repeats=3), laws[-1]


def against_the_release():
    """Compare the laws over time at n = 1,000 with the release's, which runs in its own process."""
    command = ["git", "archive", "--format=zip", RELEASE, "epilib"]
    try:
        archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    except (OSError, subprocess.CalledProcessError):
        print("Git does not have the release, so that comparison is left out.")
        return
    print("\n| Model | Duration: release | now | Ratio | Means: release | now | Ratio |")
    print("|:--|" + "--:|" * 6)
    context = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context) as release:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        sys.path.insert(0, folder)  # which the new process takes as it starts
        release.submit(int).result()
        sys.path.remove(folder)
        for name, model in OVER_TIME.items():
            cells = []
            for method in ("duration", "means"):
                slow, theirs = release.submit(timed_law, *model, method).result()
                fast, ours = timed_law(*model, method)
                np.testing.assert_allclose(ours, theirs, rtol=1e-12, atol=1e-24)
                cells += [f"{slow:.2g} s | {fast:.2g} s | {slow / fast:.0f}× |"]
            print(f"| {name} |", *cells, flush=True)


def main():
    """Print the tables."""
    os.environ["EPILIB_PROGRESS"] = "0"
    simulate = partial(epi.ReedFrost(susceptibles=6, p=0.2).simulate_outbreaks, runs=10**6, rng=1)
    slow, fast = seconds(plain_loop, 10**6, repeats=3), seconds(simulate, repeats=9)
    print(f"| A million outbreaks | {slow:.2g} s | {1e3 * fast:.0f} ms | {slow / fast:.0f}× |")
    for family in (epi.ReedFrost, epi.Greenwood):
        time = seconds(final_size, family, 10_000, repeats=3)
        print(f"{family.__name__}'s final size at n = 10,000 and p = 2/n: {time:.2g} s")
    against_the_release()
    time = seconds(epi.ReedFrost(susceptibles=5000, p=2 / 5000).duration)
    print(f"\nReed-Frost duration at n = 5,000 and p = 2/n: {time:.2g} s")
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")
    if importlib.util.find_spec("reedfrost"):
        against_reedfrost()
    else:
        print("The package reedfrost is not installed, so that comparison is left out.")


if __name__ == "__main__":
    main()
