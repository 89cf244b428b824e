"""Whether times are evenly spaced, as nearly as calendars and rounding allow."""

import numpy as np

_HOUR, DAY = 3_600, 86_400


def lower_median(steps: np.ndarray) -> float:
    """Return the lower median, so that of two steps the shorter is the usual one."""
    return float(np.sort(steps)[(len(steps) - 1) // 2])


def last_digit(times: np.ndarray) -> float:
    """Return the unit to which numbers were rounded, or 0 if that is under a millionth."""
    return next((10.0**-d for d in range(7) if np.allclose(times, times.round(d), 0, 1e-9)), 0)


def slack(times: np.ndarray, step: float) -> float:
    """Return by how much a step between numbers may differ from the usual one."""
    # Decimal years come rounded, and from years of 52 or 53 weeks, or of unequal months.
    unit = last_digit(times)
    return 0 if unit == 1 else 0.11 * step + 1.001 * (unit if unit < 0.4 * step else 0.0)


def _odd_steps(times: np.ndarray) -> np.ndarray:
    """Return which steps between sorted, distinct times are not the usual one."""
    steps = np.diff(times).astype(float)
    usual = lower_median(steps)
    if times.dtype.kind != "M":
        return abs(steps - usual) > slack(times, usual)
    by_days = abs(steps - usual) > (_HOUR if usual > DAY / 2 else 0)  # clocks change in spring
    if usual < 27 * DAY:
        return by_days
    months = np.diff(times.astype("M8[M]")).astype(float)
    by_months = (months != lower_median(months)) | (abs(steps / DAY - 30.44 * months) > 3.5)
    return min(by_days, by_months, key=np.count_nonzero)


def is_even(times: np.ndarray) -> bool:
    """Return whether times, in any order, are distinct and evenly spaced."""
    distinct = np.unique(times)
    return len(distinct) == len(times) and (len(times) < 3 or not _odd_steps(distinct).any())


def written(time: np.datetime64 | float) -> str:
    """Return a time as a message gives it."""
    if isinstance(time, np.datetime64):
        return str(time).removesuffix("T00:00:00").replace("T", " ")
    return f"{time:.8g}"
