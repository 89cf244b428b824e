"""The options of `read_cases`, and the refusal that names one."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping
from typing import Any, Self

import numpy as np

from epilib.foundations import checks

PARTS_OF_A_YEAR = {"week": 52, "fortnight": 26, "month": 12}
CLOCK = ("time", "year", *PARTS_OF_A_YEAR)
COUNTS = ("cases", "births", "population")


class Undecided(ValueError):
    """A cause that only the user can settle, and options that would settle it."""

    def __init__(self, cause: str, **options: Any) -> None:
        super().__init__(cause)
        self.options = options


# What was done to the data, and what is doubted but does not stop the reading.
Notes = list[str | Undecided]


def listed(items: Iterable, most: int = 5) -> str:
    """Return the first few of some words, and how many more there are."""
    words = [str(item) for item in items]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most:,} more"
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def counted(count: float, noun: str) -> str:
    """Return a number with its noun, as in "1 week" and "2 weeks"."""
    number = f"{count:,.0f}" if count % 1 == 0 else f"{count:.4g}"
    return f"{number} {noun}{'' if count == 1 else 's'}" if noun else number


def is_many(value: Any) -> bool:
    """Return whether a value in `where` is several values."""
    return isinstance(value, Collection) and not isinstance(value, str | bytes)


def _names(option: str, value: Any, what: str = "a list of names of columns") -> list[str]:
    names = [] if value is None else [value] if isinstance(value, str) else value
    if not isinstance(names, list | tuple | set) or not all(isinstance(x, str) for x in names):
        raise TypeError(f"{option} must be {what}, not {checks.shown(value)}")
    return list(dict.fromkeys(sorted(names) if isinstance(names, set) else names))


def _flag_or_names(option: str, value: Any) -> Any:
    if value is None or isinstance(value, bool | np.bool_):
        return None if value is None else bool(value)
    return _names(option, value, "True, False or a list of names of columns")


def _literal(value: Any) -> Any:
    """Return a cell's value as a call can spell it."""
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if isinstance(value, str | int | None) or (isinstance(value, float) and np.isfinite(value)):
        return value
    if callable(value) or is_many(value):
        raise TypeError(f"where must give values, or lists of them, not {checks.shown(value)}")
    return None if str(value) in ("nan", "NaT", "<NA>") else str(value).removesuffix(" 00:00:00")


def _wanted(value: Any) -> Any:
    if not is_many(value):
        return _literal(value)
    if not 0 < len(value) <= 100_000:
        raise ValueError(f"where takes lists of 1 to 100,000 values, not {checks.shown(value)}")
    return value if isinstance(value, range) else [*map(_literal, value)]


def _mapping(option: str, value: Any, example: str) -> Mapping:
    if not isinstance(value, Mapping | None):
        raise TypeError(f"{option} must be a dict such as {example}, not {checks.shown(value)}")
    return value or {}


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `read_cases`, in the order in which a call is printed."""

    sheet: str | None = None
    encoding: str | None = None
    columns: dict[str, Any] = dataclasses.field(default_factory=dict)
    keep: list[str] = dataclasses.field(default_factory=list)
    where: dict[str, Any] = dataclasses.field(default_factory=dict)
    sum_over: list[str] | bool | None = None
    line_list: str | None = None
    day_first: bool | None = None
    decimal: str | None = None
    na_values: list[str] = dataclasses.field(default_factory=list)
    evenly_spaced: bool | None = None
    cumulative: list[str] | bool | None = None
    absent: str | None = None
    negative: str | None = None

    @classmethod
    def checked(cls, **given: Any) -> Self:
        """Return the options, or refuse one that is not of its kind."""
        for name in ("decimal", "encoding", "sheet"):
            if not isinstance(given[name], str | None):
                raise TypeError(f"{name} must be text or None, not {checks.shown(given[name])}")
        fills = ("gap", "zero")
        choices = {
            "decimal": ".,",
            "line_list": ("day", "week"),
            "absent": fills,
            "negative": fills,
        }
        for name, allowed in choices.items():
            if given[name] is not None:
                checks.choice(name, given[name], list(allowed))
        for name in ("day_first", "evenly_spaced"):
            given[name] = None if given[name] is None else checks.flag(name, given[name])
        columns = _mapping("columns", given["columns"], "{'cases': 'measles'}")
        for role in columns:
            if role not in (roles := [*CLOCK, *COUNTS]):
                raise ValueError(f"the keys of columns must be among {roles}, not {role!r}")
        given["columns"] = {
            role: None if name is None and role in COUNTS[1:] else str(name)
            for role, name in columns.items()
        }
        given["where"] = {
            str(name): _wanted(value)
            for name, value in _mapping("where", given["where"], "{'state': 'Ohio'}").items()
        }
        given["keep"] = _names("keep", given["keep"])
        given["na_values"] = _names("na_values", given["na_values"], "a list such as ['<5', '-99']")
        given["cumulative"] = _flag_or_names("cumulative", given["cumulative"])
        given["sum_over"] = _flag_or_names("sum_over", given["sum_over"]) or None
        clashes = [name for name in ("keep", "sum_over", "cumulative") if given[name]]
        clashes += [f"columns={{{role!r}: ...}}" for role in COUNTS if given["columns"].get(role)]
        if given["line_list"] and clashes:
            raise ValueError(f"line_list counts the rows, so it cannot go with {listed(clashes)}")
        return cls(**given)

    def updated(self, **changes: Any) -> Self:
        """Return the options with some changed. Columns join those that were chosen already."""
        if (columns := changes.get("columns")) is not None:
            rivals = {"time", *PARTS_OF_A_YEAR} if set(columns) & {"time", *PARTS_OF_A_YEAR} else ()
            changes["columns"] = {
                k: v for k, v in self.columns.items() if k not in rivals
            } | columns
        return dataclasses.replace(self, **changes)

    def call(self, source: str) -> str:
        """Return the call that passes these options."""
        given = (f", {k}={v!r}" for k, v in vars(self).items() if v not in (None, [], {}))
        return f"epi.read_cases({source}{''.join(given)})"
