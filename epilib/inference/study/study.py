"""Simulation studies: how well each method recovers a known truth."""

from __future__ import annotations

import contextlib
import hashlib
import html
import json
import math
import os
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epilib.foundations import checks, variates
from epilib.foundations.checks import Seed
from epilib.foundations.progress import Progress
from epilib.inference.estimation.fit import Fit
from epilib.inference.study.fingerprints import fingerprint
from epilib.inference.study.storage import StudyFile
from epilib.inference.study.workers import cores, here, in_processes, on_cluster

_NUMBERS = ["estimate", "lower", "upper"]
_GROUPS = ["scenario", "method", "parameter"]


def _estimates(result: Any, truth: Mapping[str, float], level: float) -> dict[str, list]:
    """Return the estimate and the interval of each parameter that has a true value."""
    if isinstance(result, Fit):
        if not result.converged:
            raise RuntimeError(result.message)
        names = [name for name in result.estimates.index if name in truth]
        result = result.estimates.to_frame().join(result.intervals(level, parameters=names))
    elif isinstance(result, Mapping | pd.Series):
        result = pd.Series(result, name="estimate").to_frame()
    if not isinstance(result, pd.DataFrame) or "estimate" not in result:
        raise TypeError(
            "a method must return a Fit, a dict of estimates, or a table with a column "
            f"'estimate', not {checks.shown(result)}"
        )
    if not (names := [name for name in truth if name in result.index]):
        raise ValueError(f"the method estimated {list(result.index)}, but the truth has {[*truth]}")
    table = result.reindex(names, columns=_NUMBERS).astype(float)
    if not np.isfinite(table["estimate"]).all():
        raise ValueError(f"an estimate is not finite: {table['estimate'].to_dict()}")
    if (table["lower"] > table["upper"]).any():
        raise ValueError("an interval's lower end is above its upper end")
    # JSON has no infinity, so it is saved as text.
    return {
        name: [None if math.isnan(x) else str(x) if math.isinf(x) else x for x in row]
        for name, row in zip(names, table.to_numpy().tolist(), strict=True)
    }


@dataclass(frozen=True)
class _Trial:
    """One data set and one method. Its random numbers depend on its names alone."""

    scenario: str
    method: str
    replicate: int
    design: str
    shallow_design: str  # as release 0.1.0 saved it
    simulate: Callable
    fit: Callable
    truth: dict[str, float]
    settings: tuple[int, float]  # the seed and the level

    def _generator(self, *names: str) -> np.random.Generator:
        label = json.dumps([self.settings[0], self.replicate, *names]).encode()
        return np.random.default_rng(int.from_bytes(hashlib.sha256(label).digest()))

    def record(self, failure: str | None, estimates: dict, seconds: float) -> dict:
        """Return a line of the study's file."""
        names = {
            name: getattr(self, name) for name in ("scenario", "method", "replicate", "design")
        }
        return names | {"seconds": round(seconds, 6), "failure": failure, "estimates": estimates}

    def __call__(self) -> dict:
        with warnings.catch_warnings(action="ignore"):
            data = self.simulate(self._generator(self.scenario))  # its errors are the design's
            began, failure, estimates = time.perf_counter(), None, {}
            try:
                result = self.fit(data, self._generator(self.scenario, self.method))
                estimates = _estimates(result, self.truth, self.settings[1])
            except (Exception, SystemExit) as error:
                failure = f"{type(error).__name__}: {error}"
        return self.record(failure, estimates, time.perf_counter() - began)


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """What `simulation_study` returns. It shows itself as its summary.

    Attributes
    ----------
    summary : pandas.DataFrame
        A row for each "scenario", "method" and "parameter": the "truth"; the numbers of "fits" and
        "failures"; over the other fits the "bias", its standard error "bias_error", the "rmse" and
        the intervals' "coverage"; and the median "seconds" of a fit with its intervals.
    rows : pandas.DataFrame
        The same by "replicate": the "truth", "estimate", "lower", "upper", "seconds", and any
        "failure". What a failed fit or a method does not give is missing.
    notes : list of str
        What the summary leaves out or cannot vouch for: true values that were not estimated, and
        fits without an estimate or an interval.
    """

    summary: pd.DataFrame
    rows: pd.DataFrame
    notes: list[str]

    def __repr__(self) -> str:
        table = self.summary.to_string(index=False, float_format="{:.3g}".format)
        return "\n".join([table, *self.notes])

    def _repr_html_(self) -> str:
        table = self.summary.to_html(index=False, float_format="{:.3g}".format)
        return table + "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)


def _notes(trials: list[_Trial], fits: list[dict], table: pd.DataFrame) -> Iterator[str]:
    truths = {(trial.scenario, trial.method): trial.truth for trial in trials}
    for (scenario, method), rows in table.groupby(_GROUPS[:2], sort=False):
        where, good = f"In {scenario!r}, {method!r}", rows[rows["failure"].isna()]
        if absent := [
            name for name in truths[scenario, method] if name not in set(rows["parameter"])
        ]:
            yield f"{where} does not estimate {', '.join(absent)}."
        for name, own in good.groupby("parameter", sort=False):
            estimated = own["estimate"].count()
            bounded = own[["lower", "upper"]].notna().all(axis=1).sum()
            if estimated < len(own):
                yield f"{where} left {name} out of {len(own) - estimated} of its {len(own)} fits."
            if 0 < bounded < estimated:
                yield (
                    f"{where} gave no interval for {name} in {estimated - bounded} of {estimated} "
                    "fits; the coverage is that of the others."
                )
    pairs = zip(trials, fits, strict=True)
    for method in dict.fromkeys(x.method for x, fit in pairs if fit["design"] != x.design):
        yield (
            f"Some rows of {method!r} were saved by release 0.1.0, which could not see every edit "
            "to a class. If you have edited one since, delete the file."
        )


def _study(trials: list[_Trial], fits: list[dict]) -> Study:
    given: dict[tuple, set] = {}
    for fit in fits:
        given.setdefault((fit["scenario"], fit["method"]), set()).update(fit["estimates"])
    rows = [
        (
            *(trial.scenario, trial.method, name, trial.replicate, truth),
            *(math.nan if x is None else float(x) for x in fit["estimates"].get(name, [None] * 3)),
            *(fit["seconds"], fit["failure"]),
        )
        for trial, fit in zip(trials, fits, strict=True)
        for name, truth in trial.truth.items()
        if name in (given[trial.scenario, trial.method] or trial.truth)
    ]
    table = pd.DataFrame(
        rows, None, [*_GROUPS, "replicate", "truth", *_NUMBERS, "seconds", "failure"]
    )
    errors, covered = table.estimate - table.truth, table.truth.between(table.lower, table.upper)
    judged = table.assign(
        error=errors, square=errors**2, covered=(1.0 * covered).where(table.lower <= table.upper)
    )
    summary = judged.groupby(_GROUPS, sort=False).agg(
        truth=("truth", "first"),
        fits=("truth", "size"),
        failures=("failure", "count"),
        bias=("error", "mean"),
        bias_error=("error", "sem"),
        rmse=("square", "mean"),
        coverage=("covered", "mean"),
        seconds=("seconds", "median"),
    )
    summary = summary.assign(rmse=np.sqrt(summary["rmse"])).reset_index()
    return Study(summary, table, list(_notes(trials, fits, table)))


def _named(argument: str, table: Any, known: Any = None) -> dict[str, Any]:
    if (
        not hasattr(table, "items")
        or not len(table)
        or not all(isinstance(k, str) for k, _ in table.items())
    ):
        raise TypeError(f"{argument} must be a dict with names for keys, not {checks.shown(table)}")
    if known is not None and (strange := [name for name in table if name not in known]):
        raise ValueError(f"{argument} names {strange[0]!r}, which is not among {list(known)}")
    return dict(table)


def _trials(scenarios: Any, methods: Any, replicates: Any, settings: tuple) -> list[_Trial]:
    scenarios, methods, trials = _named("scenarios", scenarios), _named("methods", methods), []
    counts = replicates if hasattr(replicates, "items") else dict.fromkeys(methods, replicates)
    counts = _named("replicates", counts, methods)
    for scenario, pair in scenarios.items():
        if not (isinstance(pair, tuple | list) and len(pair) == 2 and callable(pair[0])):
            raise TypeError(
                f"scenario {scenario!r} must be (simulate, truth), a function of rng and a dict, "
                f"not {checks.shown(pair)}"
            )
        truth = _named(f"the truth of {scenario!r}", pair[1])
        truth = {name: float(checks.real(f"the true {name}", x)) for name, x in truth.items()}
        for method, fit in methods.items():
            if not callable(fit):
                if scenario not in _named(f"method {method!r}, if no function,", fit, scenarios):
                    continue
                if not callable(fit := fit[scenario]):
                    raise TypeError(
                        f"method {method!r} must hold functions, not {checks.shown(fit)}"
                    )
            count = checks.whole(f"replicates of {method!r}", counts.get(method), 1, 10**6)
            designs = (
                fingerprint([pair[0], truth, fit, settings], shallow=x) for x in (False, True)
            )
            common: tuple = *designs, pair[0], fit, truth, settings
            trials += [_Trial(scenario, method, i, *common) for i in range(count)]
    return trials


def _saved_fits(file: StudyFile, trials: list[_Trial]) -> dict[tuple, dict]:
    designs = {(x.scenario, x.method): (x.design, x.shallow_design) for x in trials}
    for fit in file.fits:
        if fit["design"] not in (design := designs.get((fit["scenario"], fit["method"]), ())):
            why = "are not in this one"
            if design:
                why = (
                    "differ in the seed, the level, the truth, the code or a variable that it reads"
                )
            raise ValueError(
                f"{file.path} holds rows from another design: its scenario {fit['scenario']!r} and "
                f"method {fit['method']!r} {why}. Give another path, or delete the file"
            )
    return {(fit["scenario"], fit["method"], fit["replicate"]): fit for fit in file.fits}


def simulation_study(
    scenarios: Any,
    methods: Any,
    *,
    replicates: Any = 100,
    level: float = 0.95,
    path: str | os.PathLike | None = None,
    workers: int | None = None,
    client: Any = None,
    rng: Seed = None,
) -> Study:
    """Simulate many data sets, fit each by each method, and measure how well they do.

    The result has the tidy tables `summary` and `rows`, and `notes` on what they leave out. A fit
    that raises an error, does not converge or kills its process is a row that says so.
    Apart from the times, one seed gives one
    result wherever the fits run, and whatever other methods or replicates there are.

    Parameters
    ----------
    scenarios : dict
        From each name to ``(simulate, truth)``. ``simulate(rng)`` returns one data set, and `truth`
        is a dict of the values to judge the estimates by.
    methods : dict
        From each name to a function ``fit(data, rng)``, or to a dict of those by scenario, which
        leaves out where the method does not apply. It returns a `Fit`; or a table by parameter with
        "estimate" and perhaps "lower" and "upper"; or a dict of estimates.
    replicates : int, or dict by method
    level : number
        Of a `Fit`'s intervals.
    path : str or path, optional
        A file that saves each fit as it ends. Calling again makes only the missing ones, so a study
        can resume, or gain scenarios, methods and replicates. Rows are refused if their seed,
        level, truth or code has changed, or any variable that the code reads.
    workers : int, optional
        Local processes; by default one for each core. With 1, the fits run in this process.
    client : distributed.Client, optional
        Run on a Dask cluster instead.
    rng : int or numpy.random.Generator, optional
        By default, the seed of the saved rows if there are any.

    Examples
    --------
    >>> model = epi.ReedFrost(susceptibles=4, p=0.2)
    >>> def households(rng):
    ...     return model.simulate_final_sizes(runs=50, rng=rng)
    >>> def exact(sizes, rng):
    ...     return epi.fit_final_sizes(sizes, epi.ReedFrost, susceptibles=4)
    >>> study = epi.simulation_study(
    ...     {"colds": (households, {"p": 0.2})}, {"exact": exact}, replicates=20, workers=1, rng=1
    ... )
    >>> study.summary[["fits", "failures", "rmse", "coverage"]].round(2)
       fits  failures  rmse  coverage
    0    20         0  0.02       1.0
    """
    level = float(checks.real("level", level, 0, 1, exclusive=True))
    if client is not None and not (hasattr(client, "submit") and hasattr(client, "loop")):
        raise TypeError(f"client must be a Dask distributed.Client, not {checks.shown(client)}")
    if client is not None and workers is not None:
        raise ValueError("give workers for local processes or a client for a cluster, not both")
    workers = cores() if workers is None else checks.whole("workers", workers, 1, 256)
    if not isinstance(path, str | os.PathLike | None):
        raise TypeError(f"path must be the name of a file, not {checks.shown(path)}")
    file = None if path is None else StudyFile(path)
    seed = file.seed if rng is None and file and file.seed is not None else int(variates.key(rng))
    trials = _trials(scenarios, methods, replicates, (seed, level))
    done = _saved_fits(file, trials) if file else {}
    names = [(trial.scenario, trial.method, trial.replicate) for trial in trials]
    # By replicate, so that an interrupted study has a little of everything.
    due = sorted((i for i, name in enumerate(names) if name not in done), key=lambda i: names[i][2])
    if file and due:
        file.begin(seed)
    tasks = [trials[i] for i in due]
    if client is not None:
        results = on_cluster(tasks, client)
    else:
        results = in_processes(tasks, workers) if workers > 1 else here(tasks)
    with Progress("studying", len(tasks)) as progress, contextlib.closing(results):
        for i, fit in results:
            done[names[due[i]]] = fit = fit or tasks[i].record("its process died", {}, 0.0)
            if file:
                file.add(fit)
            progress.advance()
    study = _study(trials, [done[name] for name in names])
    for method, failures in study.rows.groupby("method", sort=False)["failure"]:
        if failures.notna().all():
            warnings.warn(f"every fit by {method!r} failed: {failures.iloc[0]}", stacklevel=2)
    return study
