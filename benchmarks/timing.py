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
