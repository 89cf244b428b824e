"""Whether times are evenly spaced, as nearly as calendars and rounding allow."""

import numpy as np

from epilib.datasets.numerals import Column

_HOUR, _DAY = 3_600, 86_400


def _usual(steps: np.ndarray) -> float:
    """Return the lower median, so that of two steps the shorter is the usual one."""
    return float(np.sort(steps)[(len(steps) - 1) // 2])


def _odd_steps(times: np.ndarray) -> np.ndarray:
    """Return which steps between sorted, distinct times are not the usual one."""
    steps = np.diff(times).astype(float)
    usual = _usual(steps)
    if times.dtype.kind != "M":
        # Decimal years come rounded, and from years of 52 or 53 weeks, or of unequal months.
        unit = next((10.0**-d for d in range(7) if np.allclose(times, times.round(d), 0, 1e-9)), 0)
        rounding = unit if unit < 1 and unit < 0.4 * usual else 0.0
        return abs(steps - usual) > (0 if unit == 1 else 0.11 * usual + 1.001 * rounding)
    by_days = abs(steps - usual) > (_HOUR if usual > _DAY / 2 else 0)  # clocks change in spring
    if usual < 27 * _DAY:
        return by_days
    months = np.diff(times.astype("M8[M]")).astype(float)
    by_months = (months != _usual(months)) | (abs(steps / _DAY - 30.44 * months) > 3.5)
    return min(by_days, by_months, key=np.count_nonzero)


def is_even(times: np.ndarray) -> bool:
    """Return whether times, in any order, are distinct and evenly spaced."""
    distinct = np.unique(times)
    return len(distinct) == len(times) and (len(times) < 3 or not _odd_steps(distinct).any())


def ordering(times: np.ndarray, column: Column) -> np.ndarray:
    """Return the order that sorts the times, or name the row that repeats one or breaks step."""
    order = np.argsort(times, kind="stable")
    steps = np.diff(times[order]).astype(float)
    if (steps == 0).any():
        first, second = order[(steps == 0).argmax() :][:2]
        raise column.fault(
            second,
            f"repeats the time of row {column.rows[first]}. Each time needs one row: if the table "
            "holds several places or groups, pick one or add them up",
        )
    if len(times) > 2 and (odd := _odd_steps(times[order])).any():
        k = int(odd.argmax())
        scale, unit = (_DAY, " days") if times.dtype.kind == "M" else (1, "")
        raise column.fault(
            order[k + 1],
            f"comes {steps[k] / scale:.6g}{unit} after row {column.rows[order[k]]}, but the usual "
            f"step is {_usual(steps) / scale:.6g}{unit}. Times must be evenly spaced: give a "
            "missing report a row with an empty count",
        )
    return order
