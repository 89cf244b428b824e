"""What the benchmarks share."""

import statistics
import time


def seconds(function, *arguments, repeats=1):
    """Return the median time of a call."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        function(*arguments)
        times.append(time.perf_counter() - began)
    return statistics.median(times)


def side_by_side(*functions, rounds=7, repeats=1):
    """Return each function's median time, taking turns so that all meet the same machine."""
    times = [[seconds(f, repeats=repeats) for f in functions] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]
