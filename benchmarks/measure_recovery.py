"""How often a fit from an awkward start is wrong and silent, and how often it gives up."""

import argparse
import os
from collections import defaultdict
from functools import partial

import loky
from recovery import outcome

CASES = {"trajectory": 1_000, "laplace": 100, "profiling": 50}


def main():
    """Print the table, and the seeds of the cases that were not right."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("methods", nargs="*", default=list(CASES))
    os.environ["EPILIB_PROGRESS"] = "0"
    for method in parser.parse_args().methods:
        seeds, count = defaultdict(list), CASES[method]
        pool = loky.get_reusable_executor(env={"OPENBLAS_NUM_THREADS": "1"})
        for seed, found in enumerate(pool.map(partial(outcome, method=method), range(count))):
            seeds[found].append(seed)
        shares = (f"{len(seeds[x]) / count:.1%}" for x in ("wrong and silent", "gives up"))
        print(f"| `fit_{method}` | {count:,} | {' | '.join(shares)} |")
        print({found: listed for found, listed in seeds.items() if found != "right"}, flush=True)


if __name__ == "__main__":
    main()
