"""The seasons of TSIR: log β as a linear model of the time of year."""

from typing import Any

import numpy as np

from epilib.foundations import checks
from epilib.inference.state_space import seasonality
from epilib.inference.state_space.case_series import Series

# England's school holidays, as first and last days of the year (Keeling and Rohani 2008).
HOLIDAYS = ((356, 6), (100, 115), (200, 251), (300, 307))


def _share_in_holidays(phases: np.ndarray, width: float, holidays: Any) -> np.ndarray:
    spans = checks.floats("holidays", holidays)
    if spans.ndim != 2 or spans.shape[1] != 2 or ((spans < 1) | (spans > 366)).any():
        raise ValueError(
            f"holidays must be pairs of days from 1 to 366, not {checks.shown(holidays)}"
        )
    days = np.floor(np.add.outer(phases, width * np.linspace(-0.5, 0.5, 29)[1::2]) % 1 * 365.25) + 1
    away = [(days - first) % 366 <= (last - first) % 366 for first, last in spans]
    return np.any(away, axis=0).mean(axis=1)


class Calendar:
    """log β as a linear model: a row for each step, and one for each phase at which it is shown.

    A step takes the infectives of one row to those of the next, so it belongs to the time of the
    first of the two.
    """

    def __init__(self, series: Series, kind: Any, period: Any, knots: Any, holidays: Any) -> None:
        kind = checks.choice("season", kind, ("periods", "dates", "terms", "spline", "constant"))
        self.cycle = None if kind == "constant" else series.period(period)
        cycle = self.cycle or 26 * series.step
        phases, count = series.times[:-1] / cycle % 1, round(cycle / series.step)
        self.phases = (np.arange(count) + 0.5) / count
        if kind == "constant":
            self.names, self.rows, self.shown = (
                ["beta"],
                np.ones((len(phases), 1)),
                np.ones((count, 1)),
            )
        elif kind == "terms":
            self.names = ["beta_term", "beta_holiday"]
            away = (_share_in_holidays(x, 1 / count, holidays) for x in (phases, self.phases))
            self.rows, self.shown = (np.column_stack([1 - share, share]) for share in away)
        elif kind == "spline":
            form = seasonality.season(kind, knots)
            self.names = form.names
            self.rows, self.shown = (
                form.at(x, [1.0] * len(form.names))[1] for x in (phases, self.phases)
            )
        else:
            checks.whole("the number of reports in a cycle", count, 2, 60, "Use season='spline'")
            slots = np.floor(phases * count + 1e-6).astype(int) % count
            slots = (slots[0] + np.arange(len(slots))) % count if kind == "periods" else slots
            self.names = [f"beta_{k + 1}" for k in range(count)]
            self.rows, self.shown = np.eye(count)[slots], np.eye(count)
            turns = np.exp(2j * np.pi * phases) @ self.rows
            self.phases = np.angle(turns) / (2 * np.pi) % 1  # each period's mean place in the year
