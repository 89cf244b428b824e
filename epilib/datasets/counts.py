"""From the figures in the rows to a count for each time: differences, sums and corrections."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from epilib.datasets import headings
from epilib.datasets.numerals import Column
from epilib.datasets.options import COUNTS, Notes, Options, Undecided, counted, listed


def _seldom_falls(values: np.ndarray, large: float = 0.05) -> bool:
    """Return whether figures rise as a total does. A share of its steps may be `large` falls."""
    known = values[~np.isnan(values)]
    steps = np.diff(known)
    moves, far = np.count_nonzero(steps), np.sum(-steps > 0.2 * known[:-1])
    return np.sum(steps < 0) <= max(large, 0.25) * moves and far <= large * moves + (moves >= 10)


def is_running_total(values: np.ndarray, plainly: bool = False) -> bool:
    """Return whether figures look like a running total.

    A short series that has not levelled off could be an epidemic's rise, and is not `plainly` one.
    """
    (places,) = np.nonzero(~np.isnan(values))
    known = values[places]
    steps = np.diff(known) / np.diff(places)
    if len(known) < 6 or np.sum(steps > 0) < 3 or not _seldom_falls(known):
        return False
    if known[-1] < 0.8 * known.max() and np.sum(steps > 0) < 20:  # or it starts again each year
        return False
    slows = steps[-3:].max() < 0.5 * steps.max() if plainly else steps[-1] < 0.8 * steps.max()
    return len(known) >= (8 if plainly else 6) if slows else len(known) >= (60 if plainly else 8)


class Rows(NamedTuple):
    """Where each row belongs: its place among the times, and its group among those to be added."""

    times: np.ndarray
    slots: np.ndarray
    groups: np.ndarray
    described: Callable[[np.ndarray], str]
    options: Options
    notes: Notes

    def _when(self, slots: np.ndarray) -> str:
        return self.described(self.times[slots])

    @property
    def _sizes(self) -> np.ndarray:
        return np.bincount(self.slots, minlength=len(self.times))

    @property
    def _opens_a_year(self) -> np.ndarray:
        """Which times are the first or the second of a year, since its first week may be late."""
        dated = self.times.dtype.kind == "M"
        if not dated and not (self.times[0] > 1000 and (self.times % 1).any()):
            return np.zeros(len(self.times), bool)
        years = self.times.astype("M8[Y]").astype(int) if dated else np.ceil(self.times - 1e-9)
        return years != np.concatenate([years[[0, 0]], years])[:-2]

    def require_whole_groups(self) -> None:
        """Ask what it means that a group has no row at a time when others have."""
        sizes, count = self._sizes, self.groups.max() + 1
        if not len(short := np.flatnonzero((sizes > 0) & (sizes < count))):
            return
        cause = f"some of the {count:,} groups have no row at {self._when(short)}"
        if not self.options.absent:
            raise Undecided(
                f"{cause}. Say absent='zero' if they had no cases then, or absent='gap' if the sum "
                "is unknown",
                absent="zero" if len(short) > len(sizes) / 2 else "gap",
            )
        done = (
            "they add nothing then, and all that they had before stays counted"
            if self.options.absent == "zero"
            else "those sums are gaps"
        )
        self.notes.append(f"{cause}; {done}")

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of a count at each time."""
        sums = np.bincount(self.slots, values, len(self.times)) + 0.0
        whole = (self._sizes > self.groups.max()) | (self.options.absent == "zero")
        return np.where(whole, sums, np.nan)

    def _placed(self, values: np.ndarray, name: str, adds: bool) -> np.ndarray:
        """Return a figure that is no count at each time. If it `adds`, groups are summed."""
        result = np.full(len(self.times), np.nan)
        result[self.slots] = values
        if len(self.slots) == np.count_nonzero(self._sizes):
            return result
        by_time = pd.Series(values).groupby(self.slots)
        if by_time.nunique().max() <= 1:  # it describes the whole, and not each group
            return by_time.first().reindex(range(len(result))).to_numpy()
        if not adds:
            raise ValueError(f"{name!r} differs among the rows that are added, and is no count")
        sums = np.bincount(self.slots, values, len(result))
        return np.where(self._sizes > self.groups.max(), sums, np.nan)

    def _differences(self, totals: np.ndarray, name: str) -> np.ndarray:
        """Return the new counts at each time, from each group's running totals."""
        if self.options.sum_over is True:
            raise ValueError("running totals can be added up only over the columns in sum_over=")
        totals = np.where(totals < 0, np.nan, totals) if self.options.negative else totals
        order = np.lexsort((self.slots, self.groups))
        slots, totals, groups = self.slots[order], totals[order], self.groups[order]
        known = pd.Series(~np.isnan(totals)).groupby(groups).cumsum().to_numpy()
        begins = (known == 1) & ~np.isnan(totals)
        new = np.where(begins, totals, np.diff(totals, prepend=np.nan))
        if self.options.absent != "zero":
            new[~begins & (np.diff(slots, prepend=0) > 1)] = np.nan
        again = (new < -totals) & self._opens_a_year[slots]
        if again.any():
            new[again] = totals[again]
            when = self._when(np.unique(slots[again]))
            self.notes.append(f"the running total {name!r} starts again with the year, at {when}")
        counts = self._summed(new[np.argsort(order)])
        seen = np.flatnonzero(~np.isnan(counts))
        if not len(seen):
            return counts
        if len(unknown := np.flatnonzero(np.isnan(counts[seen[0] :])) + seen[0]):
            lost = pd.Series(totals).groupby(groups).last().sum() - np.nansum(counts)
            self.notes.append(
                f"a gap in the running total {name!r} hides the new counts at both its ends, so "
                f"{lost:,.0f} of the total lie in {counted(len(unknown), 'gap')}: "
                + self._when(unknown)
            )
        first, following = counts[seen[0]], counts[seen[1:4]]
        if len(following) and first > max(10, 2 * following.max()):
            counts[seen[0]] = np.nan
            self.notes.append(
                f"the running total {name!r} starts at {first:,.0f}, far more than is then added "
                f"at each time. Those were counted earlier, so {self._when(seen[:1])} is a gap"
            )
        return counts

    def _corrected(self, counts: np.ndarray, column: Column, is_total: bool) -> np.ndarray:
        """Return the counts with the negative ones, which correct earlier reports, dealt with."""
        if not len(wrong := np.flatnonzero(counts < 0)):
            return counts
        if not (policy := self.options.negative):
            k, single = int((self.slots == wrong[0]).argmax()), not self.options.sum_over
            subject = column.about(k) if single else f"the sum of {column.name!r}"
            problem = (
                f"is {-counts[wrong[0]]:,g} less than the total before"
                if is_total
                else "is negative"
            )
            raise Undecided(
                f"{subject} {problem}, as a correction is ({self._when(wrong)}). Say "
                "negative='gap' to take such counts as unknown, or negative='zero'",
                negative="gap",
            )
        self.notes.append(
            f"made {counted(len(wrong), 'negative count')} of {column.name!r} "
            f"{'zero' if policy == 'zero' else 'a gap' if len(wrong) == 1 else 'gaps'}: "
            f"{self._when(wrong)}. The other counts still hold the {-counts[wrong].sum():,g} that "
            "these took back"
        )
        return np.where(counts < 0, 0.0 if policy == "zero" else np.nan, counts)

    def _doubt_totals(self, series: dict[str, np.ndarray], found: dict[str, Column]) -> None:
        """Question counts that look like running totals, or rise and are named as totals."""
        alike = [
            x
            for x, values in series.items()
            if not headings.says_new(name := found[x].name) and not np.isnan(values).all()
            if is_running_total(values)
            or re.search(r"\bcum", " ".join(headings.words(name)))
            or (headings.says_total(name) and _seldom_falls(values, 0.2) and len(set(values)) > 2)
        ]
        if alike:
            values = series[alike[0]]
            why = "hardly ever falls" if _seldom_falls(values, 0.2) else "is named as cumulative"
            cause = (
                f"{found[alike[0]].name!r} {why}, so it seems to be a running total, "
                f"of {np.nanmax(values):,.0f}. Taken as it stands, it makes "
                f"{np.nansum(values):,.0f} in all: if that is right, say cumulative=False. For the "
                "new cases, say cumulative=True"
            )
            self.notes.append(Undecided(cause, cumulative="cases" in alike or alike))

    def _totals(self, found: dict[str, Column], figures: dict[str, np.ndarray]) -> list[str]:
        """Return the series that are to be taken for running totals."""
        asked = self.options.cumulative
        if isinstance(asked, list):
            names = [x if x in asked else column.name for x, column in found.items()]
            return [[*found][headings.place_of(name, names)] for name in asked]
        series = {x: self._summed(figures[x]) for x in found if x not in COUNTS[1:]}
        for values in series.values():
            values[self._sizes == 0] = np.nan
        counting = [x for x in series if headings.says_count(x) or headings.says_total(x)]
        if asked is None:
            self._doubt_totals({x: series[x] for x in counting}, found)
        if not asked:
            return []
        rising = [x for x in series if _seldom_falls(series[x], 1 / 3)]
        if "cases" not in rising and len(self.times) > 6:
            cause = f"{found['cases'].name!r} often falls, so it seems to be no running total"
            self.notes.append(Undecided(cause, cumulative=False))
        further = [x for x in counting[1:] if x in rising and not headings.says_new(x)]
        doubtful = [x for x in [*series][1:] if x in counting or is_running_total(series[x])]
        if doubtful := [x for x in doubtful if not headings.says_new(x)]:
            ways = (
                f"{x!r} {'for a running total' if x in further else 'as it stands'}"
                for x in doubtful
            )
            self.notes.append(f"took {listed(ways, 20)}. To choose, list the totals in cumulative=")
        return ["cases", *further]

    def series(self, found: dict[str, Column], figures: dict[str, np.ndarray]) -> dict:
        """Return each column's value at every time, given its figure in every row."""
        totals, result = self._totals(found, figures), {}
        for name, column in found.items():
            if name in totals:
                new = self._differences(figures[name], column.name)
                result[name] = self._corrected(new, column, is_total=True)
            elif headings.says_count(name):
                result[name] = self._summed(figures[name])
                if name == "cases" or self.options.negative:
                    result[name] = self._corrected(result[name], column, is_total=False)
            else:
                result[name] = self._placed(figures[name], column.name, adds=name in COUNTS)
        if np.isnan(result["cases"]).all():
            raise ValueError(f"the column {found['cases'].name!r} holds no counts")
        return {x: v for x, v in result.items() if x not in COUNTS or not np.isnan(v).all()}
