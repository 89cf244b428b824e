"""Reading a table of cases from a file as it is published, or saying which call would."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from epilib.datasets import counts, tidy
from epilib.datasets.files import source as limits
from epilib.datasets.files.source import Source, TooLarge
from epilib.datasets.groups import RepeatedTimes
from epilib.datasets.options import COUNTS, Options, Undecided
from epilib.datasets.tidy import Reading
from epilib.datasets.times import spacing

_MOST_DECISIONS = 12
_SHOWN_BY_FIRST_ROWS = ("columns", "where", "day_first", "decimal", "cumulative")


def _is_clean(source: Any) -> bool:
    """Return whether a table is already as `read_cases` would leave it, as those of fits are."""
    if not isinstance(source, pd.DataFrame) or not 0 < len(source) <= limits.MOST_ROWS:
        return False
    names = [name for name in ("time", *COUNTS) if name in source]
    if list(source.columns) != names or names[:2] != ["time", "cases"]:
        return False
    times, *columns = (source[name].to_numpy() for name in names)
    if times.dtype not in ("M8[s]", float) or any(column.dtype != float for column in columns):
        return False
    lowest = [np.fmin.reduce(column) for column in columns]
    sound = all(
        low > 0 or (low == 0 and name != "population")
        for name, low in zip(names[1:], lowest, strict=True)
    )
    rising = np.isfinite(times).all() and (times[1:] > times[:-1]).all()
    return sound and rising and not np.isinf(columns).any() and spacing.is_even(times)


def _followed(read: Callable[[Options], Reading], options: Options) -> tuple[Options, list]:
    """Follow each refusal's or doubt's advice; return the options at the end, and the causes met.

    The last cause is no `Undecided` if no option settles it.
    """
    tried, causes = [options], list[ValueError]()
    while True:
        try:
            doubts = [x for x in read(options).notes if isinstance(x, Undecided)]
        except Undecided as error:
            doubts = [error]
        except ValueError as error:
            return options, [*causes, error]
        if not doubts:
            return options, causes
        if (following := options.updated(**doubts[0].options)) in tried or len(
            tried
        ) > _MOST_DECISIONS:
            return options, [*causes, ValueError(str(doubts[0]))]
        tried.append(options := following)
        causes.append(doubts[0])


def _advice(source: Source, options: Options, cause: Undecided, if_there: Collection[str]) -> str:
    """Return each cause that stands in the way, and the call that was found to settle them all."""
    read = functools.partial(_read, source, if_there=if_there)
    settled, later = _followed(read, options.updated(**cause.options))
    causes = [x for x in [cause, *later] if isinstance(x, Undecided)]
    causes.sort(key=lambda x: ("sheet" not in x.options, not isinstance(x, RepeatedTimes)))
    lines = [f"{'Also, ' * bool(k)}{x}." for k, x in enumerate(causes)]
    if len(causes) > len(later):
        lines.append("This call reads it:")
    else:
        lines += [f"No option settles this: {later[-1]}.", "Once that is mended, go on with:"]
    return "\n".join([*lines, f"    {settled.call(source.name)}"])


def _read(source: Source, options: Options, if_there: Collection[str]) -> Reading:
    too_long = source.frame is not None and len(source.frame) > limits.MOST_ROWS
    if source.size > limits.MOST_BYTES_WITH_WHERE:
        raise TooLarge
    if not options.where and (too_long or source.size > limits.MOST_BYTES):
        raise TooLarge
    return tidy.read(source, options, if_there)


def _too_large(source: Source, options: Options, error: TooLarge) -> ValueError:
    """Return the refusal of a large file, with the call that its first rows suggest."""
    if not options.where and source.size <= limits.MOST_BYTES_WITH_WHERE:
        found, causes = _followed(functools.partial(tidy.read, source.sample()), options)
        if found.where:
            settling = {x: getattr(found, x) for x in _SHOWN_BY_FIRST_ROWS}
            shown = [x for x in causes if set(getattr(x, "options", "?")) <= set(settling)]
            cause = f"{error}. In its first rows, " + ".\nAlso, ".join(map(str, shown))
            if source.size <= limits.MOST_BYTES:
                return Undecided(cause, **settling)
            call = options.updated(**settling).call(source.name)
            return ValueError(f"{cause}.\nTo judge by those rows, this call reads it:\n    {call}")
    return ValueError(
        f"{error}. Narrow it with where=, or read it with pandas, reduce it to one row for each "
        "time, and pass the DataFrame"
    )


def read_table(given: Any, options: Options, if_there: Collection[str] = ()) -> Reading:
    """Do as `read_cases` does, but return its warnings: as text, or as doubts.

    Columns named exactly as one in `if_there` are kept too. What the table says that it has been
    through is not said again.
    """
    before = given.attrs if isinstance(given, pd.DataFrame) else {}
    if options.cumulative is None and before.get("cumulative") is False:
        options = options.updated(cumulative=False)
    if options in (Options(), Options(cumulative=False)) and _is_clean(given):
        cases = given["cases"].to_numpy()
        if options.cumulative is False or not counts.is_running_total(cases):
            return Reading(given.reset_index(drop=True), [], [])
    most = limits.MOST_BYTES_WITH_WHERE if options.where else limits.MOST_BYTES
    with contextlib.closing(Source(given, most)) as source:
        try:
            try:
                table, notes, left_out = _read(source, options, if_there)
            except TooLarge as error:
                raise _too_large(source, options, error) from None
        except Undecided as error:
            raise ValueError(_advice(source, options, error, if_there)) from None
        if done := [note for note in notes if isinstance(note, str)]:
            table.attrs["notes"] = [*dict.fromkeys([*before.get("notes", []), *done])]
        if options.cumulative is not None:
            table.attrs["cumulative"] = False
        notes = [
            Undecided(_advice(source, options, x, if_there), **x.options)
            if isinstance(x, Undecided)
            else x
            for x in notes
            if x not in before.get("notes", [])
        ]
    return Reading(table, notes, left_out)


def read_cases(
    source: Any,
    *,
    columns: dict[str, str | None] | None = None,
    keep: Any = None,
    where: dict[str, Any] | None = None,
    sum_over: Any = None,
    cumulative: Any = None,
    absent: str | None = None,
    negative: str | None = None,
    line_list: str | None = None,
    evenly_spaced: bool | None = None,
    na_values: Any = None,
    day_first: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> pd.DataFrame:
    r"""Read counts of cases at evenly spaced times, from CSV, TSV, xlsx or a DataFrame.

    Delimiters, encodings, title rows, dates that run across the columns and the spelling of numbers
    and dates are worked out from the file. Each option is a decision that only you can make: a
    refusal or a warning names it, and prints a call that reads the file. The limit is 20 MB and
    200,000 rows or, with `where`, 1 GB of text from which it keeps that many rows.

    Parameters
    ----------
    source : path, open file, DataFrame or Series
        A file may be compressed, by gzip or zip.
    columns : dict, optional
        Names that are not the usual ones, as in ``{"cases": "measles"}``. The keys are "time",
        "cases", "births", "population", "year", "week", "fortnight" and "month". None leaves the
        births or the population out.
    keep : list of names, optional
        Further columns of numbers, such as a series of deaths or a covariate.
    where : dict, optional
        The rows to read, as in ``{"state": "Ohio"}``. A list allows any of its values, and None
        stands for an empty cell.
    sum_over : list of names, or True, optional
        Add up the groups that these columns tell apart; or, if True, any rows that share a time.
    cumulative : bool or list of names, optional
        True turns running totals into new cases, and False takes the figures as they are. A list
        names the columns that are running totals.
    absent : "gap" or "zero", optional
        The count at a time that has no row.
    negative : "gap" or "zero", optional
        What becomes of a negative count, or of a fall in a running total.
    line_list : "day" or "week", optional
        Count the rows, of which each is a person. A week ends on Sunday, and has that date.
    evenly_spaced : bool, optional
        True moves misdated rows into step with the others, and False takes dates as written.
    na_values : list of str, optional
        Further cells that mean a gap, such as "<5". A row with such a time is left out.
    day_first : bool, optional
        Whether 01/02/2024 is in February.
    decimal : "." or ",", optional
    encoding : str, optional
    sheet : str, optional
        The name of a worksheet, if several hold cases.

    Returns
    -------
    pandas.DataFrame
        "time" and "cases", and "births" and "population" if they are there; then those to `keep`.
        The oldest row is first. Dates stay dates and numbers stay numbers. A year and a week become
        the decimal year at the week's end. A missing count is NaN, never 0.

    Warns
    -----
    UserWarning
        If the cases look like a running total. Also for each thing that was done to the data, such
        as filling rows or blanking corrections; the table keeps those in ``attrs["notes"]``.

    Examples
    --------
    >>> import io
    >>> text = "Measles\nDate;Cases\n28.01.1944;1.271\n21.01.1944;\n14.01.1944;180"
    >>> epi.read_cases(io.StringIO(text))
            time   cases
    0 1944-01-14   180.0
    1 1944-01-21     NaN
    2 1944-01-28  1271.0
    >>> text = "State,1/22/20,1/23/20,1/24/20\nOhio,1,4,9\nUtah,0,0,2"
    >>> epi.read_cases(io.StringIO(text), where={"State": "Ohio"}, cumulative=True)
            time  cases
    0 2020-01-22    1.0
    1 2020-01-23    3.0
    2 2020-01-24    5.0
    """
    arguments = {name: value for name, value in locals().items() if name != "source"}
    table, notes, _ = read_table(source, Options.checked(**arguments))
    for note in notes:
        warnings.warn(str(note), stacklevel=2)
    return table
