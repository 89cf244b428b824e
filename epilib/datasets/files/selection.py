"""Keeping the rows that `where` asks for, one at a time, so that the others take no memory."""

import difflib
import encodings.aliases
import itertools
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from epilib.datasets import headings, numerals
from epilib.datasets.files.formats import Row
from epilib.datasets.options import Options, Undecided, is_many, listed
from epilib.foundations.progress import Progress

_MOST_LABELS = 5_000  # that are remembered


def _key(cell: Any) -> str:
    return " ".join(unicodedata.normalize("NFKC", numerals.text(cell)).casefold().split())


def _matcher(wanted: Any) -> Callable[[Any], bool]:
    """Return the test of a cell. Text ignores case, and a number ignores how it is written."""
    values = wanted if is_many(wanted) else [wanted]
    keys, numbers = set(map(_key, values)), {x for x in values if type(x) in (int, float)}
    return lambda cell: _key(cell) in keys or numerals.readings(cell).get(".") in numbers


def merged_columns(top: list[Row], is_wide: bool) -> list[int]:
    """Return the columns that name a group only in its first row, as merged cells leave them."""
    columns = [*zip(*(cells for _, cells in top if len(cells) == len(top[0][1])), strict=True)]
    found = []
    for i, (cells, beside) in enumerate(itertools.pairwise(columns[:5])):
        label = isinstance(cells[0], str) and not numerals.readings(cells[0])
        if label and len(cells) > 3 and cells[0] != "" == cells[1]:
            # Under a merged label the same subgroups come back; under an empty one, others do.
            inner = [str(x) for x, outer in zip(beside, cells, strict=True) if outer == ""]
            found += [i] * (len(set(inner)) < len(inner) or (cells[2] == "" and not is_wide))
    return found


def filled_down(rows: Iterable[Row], places: list[int]) -> Iterator[Row]:
    """Yield the rows, with each empty cell of some columns copied from the one above."""
    last = dict.fromkeys(places, "")
    for label, cells in rows:
        if len(cells) > max(places) and any(cells):
            last |= {i: cells[i] for i in places if cells[i]}
            cells = [last.get(i, cell) for i, cell in enumerate(cells)]
        yield label, cells


def _other_encoding(wanted: str, labels: list[str]) -> str | None:
    """Return the code page in which a label that was read as Western is the one wanted."""
    pages = {x for x in encodings.aliases.aliases.values() if x.startswith(("cp125", "iso8859"))}
    for page in [*sorted(pages), "cp932", "gbk", "cp949", "cp950", "koi8_r", "mac_roman", "utf_8"]:
        if wanted.encode(page, "replace").decode("cp1252", "replace") in labels:
            return page
    return None


def _unmatched(name: str, wanted: Any, seen: dict, options: Options, guessed: bool) -> ValueError:
    labels = [*dict.fromkeys(numerals.text(cell).strip() for cell in seen)]
    if guessed and (page := _other_encoding(str(wanted), labels)):
        return Undecided(f"{wanted!r} is in the file only if that is in {page}", encoding=page)
    by_key = {_key(label): label for label in labels}
    close = difflib.get_close_matches(_key(wanted), by_key, 3, 0.6)
    close += [key for key in by_key if _key(wanted) in key and key not in close][:3]
    before = {key: options.where[key] for key in [*options.where][: [*options.where].index(name)]}
    cause = (
        f"no row{f' with {before}' * bool(before)} has {wanted!r} in {name!r}, which holds "
        + listed(map(repr, [*dict.fromkeys([*map(by_key.get, close), *labels])]), 12)
        + "nothing" * (not labels)
    )
    if not close or is_many(options.where[name]):
        return ValueError(cause)
    return Undecided(cause, where=options.where | {name: by_key[close[0]]})


def selected(rows: Iterable[Row], names: list, options: Options, guessed: bool) -> Iterator[Row]:
    """Yield the rows that match `where`. `guessed` says that the encoding is only a guess."""
    tests = [
        (headings.place_of(name, names), _matcher(wanted), dict[Any, bool]())
        for name, wanted in options.where.items()
    ]
    with Progress("Thousands of rows read") as progress:
        for count, row in enumerate(rows):
            if not count % 1000:
                progress.advance()
            cells = row[1]
            for i, matches, seen in tests:
                cell = cells[i] if i < len(cells) else ""
                if (verdict := seen.get(cell)) is None:
                    verdict = matches(cell)
                    if verdict or len(seen) < _MOST_LABELS:
                        seen[cell] = verdict
                if not verdict:
                    break
            else:
                yield row
    for (name, wanted), (_, _, seen) in zip(options.where.items(), tests, strict=True):
        matched = [cell for cell, verdict in seen.items() if verdict]
        for value in wanted if isinstance(wanted, list) and len(wanted) < 100 else [wanted]:
            if not any(map(_matcher(value), matched)):
                raise _unmatched(name, value, seen, options, guessed)
