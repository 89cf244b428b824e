"""Measles in US cities, from a file that epilib may not ship."""

import difflib
import hashlib
import os
from pathlib import Path
from typing import Any

import pandas as pd

from epilib.datasets.reader import read_cases
from epilib.foundations import checks

NAME = "dalziel.rda"
ADDRESS = (
    "https://raw.githubusercontent.com/cran/epimdr/"
    f"1c01406a954d9572bf0c092c5b745c9db3681053/data/{NAME}"
)
SHA256 = "5cd78ae6241d12ea142f3d006afec11a6ce999f9496f4b94bc4aed09a4ca5b90"


def place() -> Path:
    """Return where the file is, or where it will be kept."""
    import pooch

    folder = os.environ.get("EPILIB_DATA", "").strip(' "')  # cmd.exe keeps the quotes
    path = Path(folder).expanduser() if folder else pooch.os_cache("epilib")
    return path if path.is_file() else path / NAME


def _is_sound(path: Path) -> bool:
    return path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() == SHA256


def _close_if_refused(response: Any, **_: Any) -> None:
    if not response.ok:  # pooch would leave its socket open
        response.close()


def _download(path: Path) -> None:
    import pooch

    def advice(problem: str) -> str:
        return (
            f"{NAME} {problem}. Fetch {ADDRESS} some other way, and save it as {path}, or in a "
            "folder that the environment variable EPILIB_DATA names"
        )

    log = pooch.get_logger()
    was_off, log.disabled = log.disabled, True  # its notes would differ between a lesson's runs
    try:
        fetch = pooch.HTTPDownloader(timeout=20, hooks={"response": _close_if_refused})
        pooch.retrieve(ADDRESS, f"sha256:{SHA256}", path.name, path.parent, downloader=fetch)
    except ValueError:
        raise OSError(advice("arrived with the wrong checksum, and was not kept")) from None
    except OSError as error:
        raise OSError(advice(f"could not be downloaded ({type(error).__name__})")) from error
    finally:
        log.disabled = was_off


def checked_file() -> Path:
    """Return the file, which is downloaded if need be."""
    if _is_sound(path := place()):
        return path
    if path.exists() and os.environ.get("EPILIB_DATA"):  # the user's own file is never replaced
        raise OSError(
            f"{path} has the wrong checksum: it is damaged, or is another file, such as a saved "
            f"web page. Replace it with {ADDRESS}"
        )
    _download(path)
    return path


def us_measles(city: str = "Boston") -> pd.DataFrame:
    """Return fortnightly measles cases, births and population, 1906-48, in decimal years.

    The data are from Dalziel et al. (2016), PLoS Comput. Biol. 12:e1004655, as distributed in the
    GPL-3 R package epimdr 0.6-5. The first call downloads that file, checks it and keeps it in the
    user's cache. If the environment variable EPILIB_DATA names a folder, it is kept there instead.

    Parameters
    ----------
    city : str
        One of 40, such as "Boston" or "New York". The births are its recruits to the susceptibles.

    Raises
    ------
    OSError
        If the file cannot be had. The message says what to fetch and where to put it.

    Examples
    --------
    >>> boston = epi.datasets.us_measles("Boston").query("1920 <= time < 1941")
    >>> len(boston), int(boston["cases"].sum())
    (546, 98999)
    """
    import rdata

    if not isinstance(city, str):
        raise TypeError(f"city must be a name, such as 'Boston', not {checks.shown(city)}")
    table = rdata.read_rda(checked_file())["dalziel"]
    names = table["loc"].astype(str).str.removesuffix(".US").str.title()
    wanted = " ".join(city.replace(".", " ").split()).title().removesuffix(" Us")
    if wanted not in (known := sorted(set(names))):
        close = difflib.get_close_matches(wanted, known, n=1)
        raise ValueError(
            f"city must be one of {', '.join(known)}; not {checks.shown(city)}"
            + (f" (did you mean {close[0]!r}?)" if close else "")
        )
    columns = {"decimalYear": "time", "cases": "cases", "rec": "births", "pop": "population"}
    return read_cases(
        table.loc[names == wanted, list(columns)].astype(float).rename(columns=columns)
    )
