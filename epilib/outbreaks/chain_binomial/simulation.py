"""Simulating chain binomials."""

from __future__ import annotations

import numpy as np

from epilib.foundations import checks
from epilib.foundations.checks import Seed
from epilib.foundations.compiling import njit
from epilib.foundations.progress import Progress
from epilib.foundations.symbolic import require_numbers
from epilib.outbreaks.chain_binomial import escape, forward_equation
from epilib.outbreaks.chain_binomial.escape import Definition

_LARGEST_TABLE = 40
_RUNS_AT_ONCE = 2**16
_MOST_NUMBERS = 10**8


@njit(cache=True)
def _run(
    infected: np.ndarray,
    column: np.ndarray,
    n: int,
    chances: np.ndarray,
    cumulative: np.ndarray,
    durations: np.ndarray,
    cases: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Take each outbreak to its end, updating `infected` and noting new `cases` while they fit."""
    for run in range(len(infected)):
        k, c, t = infected[run], column[run], 0
        while c > 0:
            if len(cumulative):
                j, u = 0, rng.random()
                while u >= cumulative[k, c, j]:
                    j += 1
            else:
                j = rng.binomial(n - k, chances[min(k, len(chances) - 1), c])
            k, c, t = k + j, min(j, chances.shape[1] - 1), t + 1
            if t < cases.shape[1]:
                cases[run, t] = j
        infected[run], durations[run] = k, t


def _cumulative(hazards: np.ndarray) -> np.ndarray:
    """Tabulate the distribution functions of a small chain, whose draws are then look-ups."""
    n = len(hazards) - 1
    if n > _LARGEST_TABLE:
        return np.empty((0, 0, 0))
    table = np.ones((n + 1, hazards.shape[1], n + 1))
    for k, row in enumerate(hazards):
        law = forward_equation.binomial(n - k, -np.expm1(-row), np.exp(-row))
        table[k, :, : n - k] = law[:-1].cumsum(axis=0).T
    return table


def simulate(model: Definition, runs: int, recorded: int, rng: Seed) -> tuple[np.ndarray, ...]:
    """Return sizes, durations, initial infectives, and the cases of `recorded` generations."""
    require_numbers("simulation", *model.parameters)
    largest = 2_000 if model.escape.has(escape.X) else 100_000
    n = checks.whole("to simulate, susceptibles", model.susceptibles, high=largest)
    runs = checks.whole("runs", runs, high=_MOST_NUMBERS // (recorded + 2))
    rng, law = checks.generator(rng), model.infectives
    initial = np.full(runs, law.support[0])
    if len(law.support) > 1:
        initial = rng.choice(law.support, runs, p=law.probabilities.astype(float))
    sizes = (
        rng.binomial(n, float(model.outside), runs) if model.outside else np.zeros(runs, np.int64)
    )
    cases, durations = np.zeros((runs, recorded), np.int64), np.empty(runs, np.int64)
    cases[:, :1] = sizes[:, None]

    infectives = escape.columns(model, every_count=False)
    # Not `quickly`: a last digit can switch NumPy's binomial to another method, and so other draws.
    hazards = escape.hazard_table(model, infectives)
    chances = -np.expm1(-hazards)
    cumulative = _cumulative(np.broadcast_to(hazards, (n + 1, len(infectives))))
    with Progress("outbreaks", runs) as progress:
        for first in range(0, runs, _RUNS_AT_ONCE):
            part = slice(first, first + _RUNS_AT_ONCE)
            column = np.searchsorted(infectives[:-1], initial[part] + sizes[part])
            _run(sizes[part], column, n, chances, cumulative, durations[part], cases[part], rng)
            progress.advance(len(column))
    return sizes, durations, initial, cases
