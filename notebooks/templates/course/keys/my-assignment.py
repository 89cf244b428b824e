"""The key of an assignment: each student's numbers, and how each answer is judged.

Each name in `parts` is that of a test cell in the notebook. After any change, run `epilib verify`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import sympy as sp

import epilib as epi
from epilib.marking import Dice, Paper, Part, Trial, close_to, formula_part


class Numbers(NamedTuple):
    """What differs between students. The notebook has them as `mine.R0` and so on."""

    R0: float
    efficacy: float
    residents: int


def draw(dice: Dice) -> Numbers:
    """Return a student's numbers. Leave this as it is once they have been handed out."""
    return Numbers(dice.between(2, 4), dice.between(0.8, 0.95), dice.whole(40, 80))


def attack_rate(R0: float) -> float:
    """Return the share of a large population that a major outbreak infects."""
    return epi.StandardSIR(susceptibles=1000, contact_rate=R0).attack_rate()


def attack_rate_trials(rng: np.random.Generator) -> Iterator[Trial]:
    """Yield hidden inputs. Each of the three tests earns a third of the part's marks."""
    judge = close_to(attack_rate, tolerance=1e-6, floor=1e-9)
    yield Trial("a usual epidemic", judge, (rng.uniform(1.5, 4),))
    yield Trial("just above the threshold", judge, (rng.uniform(1.02, 1.1),))
    yield Trial("below the threshold", judge, (rng.uniform(0.3, 0.9),))


def no_spread(mine: Numbers) -> float:
    """Return the chance that the first case infects nobody."""
    model = epi.StandardSIR(
        susceptibles=mine.residents, contact_rate=mine.R0, period=epi.Constant()
    )
    return model.final_size().pmf(0)


PAPER = Paper(
    Numbers,
    draw,
    parts={
        # A formula: the student's function is called with these symbols.
        "coverage": formula_part(
            "Only the share efficacy × coverage becomes immune.",
            sp.symbols("R0 e", positive=True),
            right=lambda R0, e: (1 - 1 / R0) / e,
            mistakes={"treats the vaccine as perfect": lambda R0, e: 1 - 1 / R0},
        ),
        # A function, tried on inputs that differ between students.
        "attack-rate": Part("Zero is always a root. When is there another?", attack_rate_trials),
        # A number, which depends on the student's own.
        "no-spread": Part("Each resident escapes independently.", judge=close_to(no_spread)),
    },
    # True lets students check their answers before they hand in, but also lets them read this file.
    hand_out_key=False,
)
