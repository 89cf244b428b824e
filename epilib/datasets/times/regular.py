"""Evenly spaced times for rows of which some are absent, misdated, or a day or two out of step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from epilib.datasets.options import Notes, Options, Undecided, counted, listed
from epilib.datasets.times import spacing
from epilib.datasets.times.spacing import DAY, lower_median
from epilib.datasets.times.time_axis import Axis

MOST_TIMES = 200_000
_LONGEST_MISDATED = 3  # rows, one after another


class Ruler(NamedTuple):
    """Times as numbers that are even where the times are, and the way back.

    `unit` and `size` give a length its words. `slack` is 0 where the numbers are exact.
    """

    marks: np.ndarray
    times: Callable[[np.ndarray], np.ndarray]
    unit: str = ""
    size: float = 1
    slack: float = 0

    def lasting(self, length: float) -> str:
        """Return a length of time in words."""
        count = length / self.size
        return counted(round(count) if self.unit and self.slack else count, self.unit)


def _of_months(times: np.ndarray) -> Ruler | None:
    """Return the ruler of dates that mostly lie as far from their month's start, or its end."""

    def start(months: np.ndarray) -> np.ndarray:
        return months.astype(int).astype("M8[M]").astype("M8[s]")

    months = times.astype("M8[M]").astype(float)
    offsets = [pd.Series(times - start(months + k)).value_counts() for k in (0, 1)]
    k = int(offsets[1].iloc[0] > offsets[0].iloc[0])
    if offsets[k].iloc[0] <= 0.7 * len(times):
        return None
    offset, day = offsets[k].index[0].to_timedelta64().astype("m8[s]"), np.timedelta64(1, "D")
    return Ruler(months, lambda x: np.minimum(start(x + k) + offset, start(x + 1) - day), "month")


def _of_dates(times: np.ndarray) -> Ruler:
    seconds = times.astype(float)
    daily = not (np.diff(seconds) % DAY).any()
    unit, size = ("day", DAY) if daily else ("hour", 3_600)
    return Ruler(seconds, lambda x: x.round().astype(int).astype("M8[s]"), unit, size)


def _ruler(axis: Axis) -> Ruler:
    times, calendar = axis.times, axis.calendar
    if calendar is not None:
        marks = np.searchsorted(calendar, times - 1e-9).astype(float)
        return Ruler(marks, lambda x: calendar[x.round().astype(int)], axis.unit)
    if times.dtype.kind == "M":
        return _of_months(times) or _of_dates(times)
    digit, step = spacing.last_digit(times), lower_median(np.diff(np.unique(times)))
    slack = spacing.slack(times, step)
    places = round(-np.log10(digit)) if slack > 0.11 * step else 9
    in_years = slack and step < 0.3 and 1000 < times.min() < 2500
    unit, size = ("day", 1 / 365.25) if in_years else (axis.unit * (not slack), 1)
    return Ruler(times, lambda x: x.round(places), unit, size, slack)


def by_day(axis: Axis, notes: Notes) -> Axis:
    """Return the axis without the times of day, if those are only when each report was made."""
    distinct = np.unique(axis.times)
    if distinct.dtype.kind != "M" or spacing.is_even(distinct):
        return axis
    steps = np.diff(distinct).astype(int)
    if not (steps % DAY).any() or lower_median(steps) < 0.6 * DAY:
        return axis
    notes.append("the times of day differ from row to row, and were dropped")
    return axis._replace(times=axis.times.astype("M8[D]").astype("M8[s]"))


def _misdated(marks: np.ndarray, ruler: Ruler, dense: bool) -> np.ndarray:
    """Return the marks, with those put right whose neighbours in the list leave them one place."""
    steps = np.diff(marks)
    usual = (
        lower_median(steps) if steps.sum() > 0 or np.median(steps) > 0 else -lower_median(-steps)
    )
    (odd,) = np.nonzero(abs(steps - usual) > ruler.slack)
    mended = marks.copy()
    if not usual or len(odd) > max(len(steps) / 2, 2):
        return mended
    taken, done = np.sort(marks), -1
    for first, last in zip(odd[:-1], odd[1:] + 1, strict=True):
        due = np.linspace(marks[first], marks[last], last - first + 1)[1:-1]
        if first < done or not 0 < len(due) <= _LONGEST_MISDATED:
            continue
        fits = abs(marks[last] - marks[first] - usual * (last - first)) <= 2 * ruler.slack
        in_order = (steps[first:last] * usual > 0).all()
        ends = [taken.searchsorted(due + side * (ruler.slack + 1e-9)) for side in (-1, 1)]
        if fits and (ends[0] == ends[1]).all() and not (dense and in_order):
            mended[first + 1 : last], done = due, last
    return mended


def _step(steps: np.ndarray, ruler: Ruler, as_written: bool) -> float:
    """Return the interval between reports, when some are absent or out of step."""
    usual = lower_median(steps)
    if ruler.slack:
        for guess in (usual, steps.min()):
            step = steps[abs(steps - guess) <= ruler.slack].mean()
            if steps.min() > 0.6 * step:
                break
        return step if np.mean(abs(steps - step) <= ruler.slack) > 0.2 else usual
    common = float(np.gcd.reduce(steps.clip(0, 2**53).astype(int)))
    if as_written or usual < 5 * ruler.size or common >= usual / 3 or ruler.unit == "month":
        return common
    nearly = (abs(steps - usual) <= 2 * ruler.size).all() and usual >= 7 * ruler.size
    return usual if nearly or np.mean(steps % usual == 0) >= 0.6 else common


def put_right(axis: Axis, options: Options, notes: Notes) -> Axis:
    """Return the axis with each misdated row where its neighbours in the file show it to belong."""
    if options.evenly_spaced is False or spacing.is_even(axis.times) or len(set(axis.times)) < 3:
        return axis
    ruler = _ruler(axis)
    dense = not ruler.slack and lower_median(np.diff(np.unique(ruler.marks))) < 5 * ruler.size
    mended = _misdated(ruler.marks, ruler, dense)
    if not len(wrong := np.flatnonzero(mended != ruler.marks)):
        return axis
    times, k = axis.times.copy(), int(wrong[0])
    times[wrong] = ruler.times(mended[wrong])
    if not options.evenly_spaced:
        gap, step = ruler.marks[k] - ruler.marks[k - 1], abs(mended[k] - mended[k - 1])
        raise axis.column.fault(
            k,
            f"comes {ruler.lasting(abs(gap))} {'before' if gap < 0 else 'after'} row "
            f"{axis.column.rows[k - 1]}, but the usual step is {ruler.lasting(step)}. No report is "
            f"missing there, so it seems to be misdated, and to be that of {axis.written(times[k])}"
            + f"; {counted(len(wrong) - 1, 'other row')} too"
            * (len(wrong) > 1),
            evenly_spaced=True,
        )
    moves = (f"{axis.written(axis.times[i])} to {axis.written(times[i])}" for i in wrong)
    notes.append(f"moved {counted(len(wrong), 'misdated row')}: {listed(moves)}")
    return axis._replace(times=times)


def _absent(axis: Axis, times: np.ndarray, counts: np.ndarray, step: str) -> str:
    """Describe the times that have no row, given how many steps lie between those that have."""
    slots = np.append(0, counts.cumsum())
    absent = np.delete(times, slots)
    words = (
        f"{len(absent):,} of the {len(times):,} times, {step} apart, "
        f"{'has' if len(absent) == 1 else 'have'} no row: {axis.listed(absent)}"
    )
    if counts.max() > max(len(slots) / 2, 10):
        ends = times[slots[counts.argmax() :][:2]]
        words += f". Nothing lies between {axis.listed(ends)}: is one misdated"
        yearless = axis.unit and axis.calendar is None
        words += ", or do they end and begin one season, out of order?" if yearless else "?"
    runs = np.lib.stride_tricks.sliding_window_view(counts, min(4, len(counts)))
    if len(counts) > 4 and (steady := (np.ptp(runs, axis=1) == 0) & (runs[:, 0] > 3)).any():
        k = int(steady.argmax())
        words += (
            f". From {axis.written(times[slots[k]])} the rows are {counts[k]} steps apart, and "
            "each may hold the cases of all those steps"
        )
    return words


def grid(axis: Axis, options: Options, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """Return evenly spaced times, and the place among them of each row."""
    distinct, first, rows = np.unique(axis.times, return_index=True, return_inverse=True)
    calendar = axis.calendar
    if len(distinct) < 3 or (
        spacing.is_even(distinct) and (calendar is None or not options.absent)
    ):
        return distinct, rows
    ruler = _ruler(axis._replace(times=distinct))
    marks, steps = ruler.marks, np.diff(ruler.marks)
    step = _step(steps, ruler, options.evenly_spaced is False)
    counts = np.rint(steps / step).clip(1, MOST_TIMES).astype(int)
    misses = abs(steps - counts * step)
    off = misses > ruler.slack * (1 + 0.2 * (counts - 1))
    slots = np.append(0, counts.cumsum())

    def fault(k: int, problem: str, **settling: object) -> ValueError:
        return axis.column.fault(
            first[k + 1],
            f"comes {ruler.lasting(steps[k])} after row {axis.column.rows[first[k]]}, but the "
            f"usual step is {ruler.lasting(step)}. {problem}",
            **settling,
        )

    if slots[-1] >= MOST_TIMES:
        raise fault(int(counts.argmax()), f"That would make more than {MOST_TIMES:,} rows")
    if (extra := off[1:] & off[:-1] & (steps[1:] + steps[:-1] < 1.5 * step)).any():
        raise fault(int(extra.argmax()), "It lies between two reports: add it to one, or delete it")
    slight = ruler.unit == "day" and step > 6.5 * ruler.size and misses.max() < 2.3 * ruler.size
    if off.any() and options.evenly_spaced:
        even = lower_median(marks - step * slots) + step * slots
        moves = abs(even - marks)
        moved = distinct[moves > ruler.slack / 2]
        notes.append(
            f"moved {counted(len(moved), 'time')} by up to {ruler.lasting(moves.max())}, to be "
            f"evenly spaced: {axis.listed(moved)}"
        )
        marks, distinct = even, ruler.times(even)
    elif off.any() and slight and off.sum() <= max(len(steps) / 10, 1):
        odd = (
            f"{ruler.lasting(steps[k])} to {axis.written(distinct[k + 1])}"
            for k in np.flatnonzero(off)
        )
        notes.append(
            f"not every step is of {ruler.lasting(step)}: {listed(odd, 3)}. Each is one report"
        )
    elif off.any():
        settling = (
            {"evenly_spaced": True} if (misses < 0.45 * step).all() or off.mean() < 0.4 else {}
        )
        raise fault(int(off.argmax()), "Times must be evenly spaced", **settling)
    times = ruler.times(np.interp(np.arange(slots[-1] + 1), slots, marks).round(9))
    times[slots] = distinct
    if len(times) > len(slots):
        words = _absent(axis, times, counts, ruler.lasting(step))
        if not options.absent:
            problem = (
                f"{words}{'.' * (words[-1] != '?')} Times must be evenly spaced: say "
                "absent='gap' to give each an empty count, as a missing report, or absent='zero' "
                "if there were no cases"
            )
            raise fault(int((counts > 1).argmax()), problem, absent="gap")
        notes.append(f"filled absent rows with {options.absent}s; {words}")
    return times, slots[rows]


def of_people(axis: Axis, options: Options, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """Return every day or week of a line list, and the place among them of each person."""
    times, unit = axis.times, options.line_list
    if times.dtype.kind == "M":
        days = pd.PeriodIndex(times, freq="W" if unit == "week" else "D")
        marks, ends = (
            days.asi8,
            pd.period_range(days.min(), periods=min(np.ptp(days.asi8) + 1, MOST_TIMES)),
        )
        every = ends.asfreq("D", "end").asi8.astype("M8[D]").astype("M8[s]")
    elif unit != (axis.unit or "day"):
        cause = (
            f"{axis.column.name!r} holds no dates, so people can be counted only by its own unit"
        )
        raise (
            Undecided(cause, line_list=axis.unit or "day")
            if axis.unit in ("", "week")
            else ValueError(cause)
        )
    elif axis.calendar is not None:
        marks = np.searchsorted(axis.calendar, times - 1e-9)
        every = axis.calendar[marks.min() : marks.max() + 1]
    else:
        marks = np.floor(times.clip(-1e15, 1e15)).astype(int)
        every = marks.min() + np.arange(min(np.ptp(marks) + 1.0, MOST_TIMES))
    slots = marks - marks.min()
    distinct = np.unique(slots)
    if (steps := np.diff(distinct)).max(initial=0) > max(
        slots.max() / 2, 60 if unit == "day" else 20
    ):
        ends = [int((slots == x).argmax()) for x in distinct[steps.argmax() :][:2]]
        notes.append(
            f"nobody lies between {listed(map(axis.column.about, ends))}: is one misdated?"
        )
    if slots.max() >= MOST_TIMES:
        raise ValueError(f"the times would make more than {MOST_TIMES:,} rows; {notes[-1:]}")
    return every, slots
