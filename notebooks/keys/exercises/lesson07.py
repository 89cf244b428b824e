"""The checks of lesson 07: the quarantine motel."""

import itertools

import sympy as sp

from epilib.outbreaks.chain_binomial.families import ReedFrost
from epilib.workbook.marking.exercise import Exercise

_eta, _x0 = sp.Symbol("eta", positive=True), sp.Symbol("x_0", positive=True, integer=True)
_TEN = ReedFrost(susceptibles=10, infectives=0, p=0.005, outside=0.05)


def _per_person(batch: int, p: float) -> float:
    return (
        ReedFrost(susceptibles=batch, infectives=0, p=p, outside=0.05).final_size().mean() / batch
    )


def _first_too_large() -> int:
    return next(batch for batch in itertools.count(1) if _per_person(batch, 0.03) >= 0.075)


def _throughput(cleaning_days: float) -> float:
    return 10 / (_TEN.duration(or_no_susceptibles=True).mean() + 1 + cleaning_days)


EXERCISES = {
    "one-day-stay": Exercise(
        right=lambda: (1 - _eta) ** _x0 + _eta**_x0,
        hint="When is the product of X and Y zero on arrival?",
        mistakes={"there is a second way for no spread to be possible.": lambda: (1 - _eta) ** _x0},
    ),
    "healthy-traveller": Exercise(
        right=lambda: (_per_person(10, 0.005) - 0.05) / 0.95,
        hint="Split the risk per person by whether the person arrives infected.",
        mistakes={
            "that is the share of all guests, and you know that you arrived healthy.": (
                lambda: _per_person(10, 0.005) - 0.05
            ),
            "that is the first-order approximation.": lambda: 9 * 0.05 * 0.005,
        },
    ),
    "largest-batch": Exercise(
        right=lambda: _first_too_large() - 1,
        hint="Compute the exact cases per person for one batch size after another.",
        mistakes={"that batch is the first to break the limit.": _first_too_large},
    ),
    "cleaning-day": Exercise(
        right=lambda: _throughput(_TEN.final_size().sf(0)),
        hint="What is the mean time from one batch's arrival to the next one's?",
        mistakes={"not every batch is followed by a cleaning day.": lambda: _throughput(1)},
    ),
}
