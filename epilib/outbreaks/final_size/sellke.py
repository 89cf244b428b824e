"""Sellke's construction: a susceptible falls ill when the pressure passes their threshold.

See Sellke (1983, J. Appl. Prob. 20).
"""

from __future__ import annotations

import heapq
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from epilib.foundations.progress import Progress
from epilib.outbreaks.periods.period import Period

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes

_DRAWS_AT_ONCE = 2**18


def final_sizes(
    period: Period, n: int, m: int, contact_rate: float, runs: int, rng: np.random.Generator
) -> np.ndarray:
    """Simulate final sizes, for n, m ≥ 1."""
    sizes = np.empty(runs, np.int64)
    batch = max(1, _DRAWS_AT_ONCE // (n + m))
    with Progress("outbreaks", runs) as progress, np.errstate(over="ignore"):
        for done in range(0, runs, batch):
            count = min(batch, runs - done)
            # The gaps between sorted Exp(1) thresholds are exponential, so nothing needs sorting.
            gaps = rng.standard_exponential((count, n)) / np.arange(n, 0, -1)
            infectious_time = period._draw((count, m + n - 1), rng).cumsum(axis=1)[:, m - 1 :]
            escapes = gaps.cumsum(axis=1) > contact_rate / n * infectious_time
            sizes[done : done + count] = np.where(escapes.any(axis=1), escapes.argmax(axis=1), n)
            progress.advance(count)
    return sizes


@dataclass(frozen=True, eq=False, repr=False)
class Outbreak:
    """One outbreak built by Sellke's construction; `StandardSIR.sellke` returns it.

    Attributes
    ----------
    thresholds : numpy.ndarray
        The susceptibles' thresholds, in increasing order.
    periods : numpy.ndarray
        The periods of the initial infectives, then of the susceptibles in that order.
    infection_times : numpy.ndarray
        When each of the later cases was infected.
    path : pandas.DataFrame
        "susceptibles", "infectives" and "pressure" just after each event, indexed by time.
    """

    thresholds: np.ndarray
    periods: np.ndarray
    infection_times: np.ndarray
    path: pd.DataFrame

    @property
    def final_size(self) -> int:
        """The number of susceptibles infected."""
        return len(self.infection_times)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the pressure climbing through the thresholds, and return the axes."""
        from epilib.plotting.plots import plot_outbreak

        return plot_outbreak(self.path["pressure"], self.thresholds, self.infection_times, ax)

    def __repr__(self) -> str:
        return (
            f"Outbreak: {self.final_size} of {len(self.thresholds)} infected, over at time "
            f"{self.path.index[-1]:.4g} with pressure {self.path['pressure'].iloc[-1]:.4g}"
        )


def outbreak(
    period: Period, n: int, m: int, contact_rate: float, rng: np.random.Generator
) -> Outbreak:
    """Follow one outbreak through time."""
    import pandas as pd

    # Thresholds come first, so that one seed gives the same people whatever the period.
    thresholds = np.sort(rng.standard_exponential(n))
    periods = period._draw((m + n,), rng)
    rate = contact_rate / max(n, 1)
    recoveries = sorted(periods[:m].tolist())
    time = pressure = 0.0
    infection_times: list[float] = []
    events = [(time, n, m, pressure)]
    while recoveries:
        infected, slope = len(infection_times), rate * len(recoveries)
        pressure_at_recovery = pressure + slope * (recoveries[0] - time)
        if infected < n and thresholds[infected] < pressure_at_recovery:
            time += (thresholds[infected] - pressure) / slope
            pressure = thresholds[infected]
            infection_times.append(time)
            heapq.heappush(recoveries, time + periods[m + infected])
        else:
            time, pressure = heapq.heappop(recoveries), pressure_at_recovery
        events.append((time, n - len(infection_times), len(recoveries), pressure))
    path = pd.DataFrame(events, columns=["time", "susceptibles", "infectives", "pressure"])
    return Outbreak(thresholds, periods, np.array(infection_times), path.set_index("time"))
