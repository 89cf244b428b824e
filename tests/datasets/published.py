"""Reading a file as a user would: try it, then follow the call that the message prints."""

import ast
import io
import re
import warnings

import epilib as epi


def heard(source, **options):
    """Return the table, or None if it is refused, and all that was said."""
    source = io.BytesIO(source.encode()) if isinstance(source, str) else source
    source = io.BytesIO(source) if isinstance(source, bytes) else source
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = epi.read_cases(source, **options)
        except ValueError as error:
            return None, str(error)
    return table, "\n".join(str(warning.message) for warning in caught)


def printed(message):
    """Return the options of the one call that a message prints."""
    (call,) = re.findall(r"epi\.read_cases\(.*", message)
    keywords = ast.parse(call, mode="eval").body.keywords
    return {word.arg: ast.literal_eval(word.value) for word in keywords}


def followed(source, **options):
    """Return the table that the printed call gives, that call's options, and the first message."""
    _, message = heard(source, **options)
    table, after = heard(source, **printed(message))
    assert table is not None, after
    assert "read_cases(" not in after
    return table, printed(message), message


def cases(table):
    """Return the counts, with None for a gap."""
    return [None if count != count else count for count in table["cases"]]


def days(table):
    return table["time"].dt.strftime("%Y-%m-%d").tolist()


def csv(heading, *columns):
    rows = zip(*columns, strict=True)
    lines = (",".join("" if cell is None else str(cell) for cell in row) for row in rows)
    return "\n".join([heading, *lines]) + "\n"
