"""Speed of the particle filter on influenza and measles, and of IF2; and the filter's memory.

R's pomp, and odin2 with dust2, are measured if Rscript can load them. So is pypomp, if the Python
named by PYPOMP_PYTHON (by default this one) can import it.
"""

import contextlib
import json
import os
import subprocess
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import he2010
import numpy as np
import pandas as pd
from scipy import special, stats
from timing import side_by_side

import epilib as epi

HERE = Path(__file__).parent
FLU = epi.datasets.boarding_school_influenza()
IN_BED = epi.Reports(of="prevalence", noise="negative_binomial")
RATES, KNOWN = {"beta": 1.9, "gamma": 0.5}, {"N": 763, "I0": 1, "rho": 0.95, "k": 20}
PEERS = {
    "pomp": ["Rscript", HERE / "peer_pomp.R"],
    "dust2": ["Rscript", HERE / "peer_odin.R"],
    "pypomp": [os.environ.get("PYPOMP_PYTHON", sys.executable), HERE / "peer_pypomp.py"],
}


def by_numpy(size=50_000):
    """Filter with whole-array operations."""
    rng, total = np.random.default_rng(1), 0.0
    susceptible, infective = np.full(size, 762), np.ones(size, int)
    for count in FLU["cases"]:
        for _ in range(10):
            infected = rng.binomial(susceptible, -np.expm1(-0.19 / 763 * infective))
            infective = infective + infected - rng.binomial(infective, -np.expm1(-0.05))
            susceptible = susceptible - infected
        logs = stats.nbinom.logpmf(count, 20, 20 / (20 + 0.95 * infective))
        total += (loglik := special.logsumexp(logs)) - np.log(size)
        levels = (rng.random() + np.arange(size)) / size
        parents = np.exp(logs - loglik).cumsum().searchsorted(levels).clip(0, size - 1)
        susceptible, infective = susceptible[parents], infective[parents]
    return total


def filter_(cases=FLU, size=50_000):
    """Filter with epilib."""
    options = {"parameters": RATES | KNOWN, "particles": size, "step": 0.1, "rng": 1}
    return epi.particle_filter(cases, epi.sir(), IN_BED, **options).log_likelihood


def iterate():
    """Make one search with pomp's settings. Unlike the peers, it also scores its end."""
    options = {"starts": 1, "perturbation": 0.02, "cooling": 0.5, "step": 0.1, "rng": 1}
    options |= {"iterations": 50}
    fit = epi.fit_iterated_filtering(FLU, epi.sir(), IN_BED, start=RATES, fixed=KNOWN, **options)
    return fit.estimates["beta"]


def ask(process, line):
    """Give a peer a task, and wait for its answer."""
    print(line, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def running_peers(stack):
    """Start the peers that are installed, so that no time below includes their compilation."""
    peers = {}
    for name, command in PEERS.items():
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        try:
            process = stack.enter_context(subprocess.Popen(command, text=True, **pipes))
            ask(process, " ".join(map(str, FLU["cases"])) + "\nfilter")
        except (OSError, ValueError):
            print(f"{name} is not installed")
        else:
            peers[name] = partial(ask, process)
    return peers


def compare(task, ours, rivals, right, tolerance):
    """Check that all give the right answer, and print a row for each rival."""
    np.testing.assert_allclose([f() for f in (ours, *rivals.values())], right, atol=tolerance)
    fast, *slow = side_by_side(ours, *rivals.values())
    for name, time in zip(rivals, slow, strict=True):
        print(f"| {task} | {name} | {time:.2f} s | {fast:.2f} s | {time / fast:.1f}× |", flush=True)


def measles(town):
    """Filter the model of He et al."""
    return he2010.filter_at(town, rng=1).log_likelihood


def main():
    """Print the tables."""
    os.environ["EPILIB_PROGRESS"] = "0"
    with contextlib.ExitStack() as stack:
        peers = running_peers(stack)
        rivals = {name: partial(peer, "filter") for name, peer in peers.items()}
        compare("influenza filter", filter_, rivals | {"NumPy": by_numpy}, -60.53, 0.08)
        rivals = {name: partial(peer, "iterate") for name, peer in peers.items() if name != "dust2"}
        compare("influenza IF2", iterate, rivals, 1.89, 0.08)
        for town, right in [("London", -3799), ("Hastings", -1583.5)] * ("pypomp" in peers):
            theirs = {x.replace("_se", "SE"): v for x, v in he2010.estimates(town).items()}
            rivals = {"pypomp": partial(peers["pypomp"], f"{town} {json.dumps(theirs)}")}
            compare(f"{town} filter", partial(measles, town), rivals, right, 6)
    for rows in (14, 1_400):
        cases = pd.DataFrame({"time": range(1, rows + 1)}).join(FLU["cases"])
        tracemalloc.start()
        filter_(cases)
        print(f"{rows} rows: {tracemalloc.get_traced_memory()[1] / 2**20:.1f} MB")
        tracemalloc.stop()


if __name__ == "__main__":
    main()
