"""Chains such as 1-2-1-0: reading them, writing them, listing them, and their probability."""

from __future__ import annotations

import itertools
import math
import re
from typing import Any

import numpy as np

from epilib.foundations import checks
from epilib.foundations.checks import Scalar
from epilib.foundations.symbolic import any_in_sympy, exactly, to_mpf
from epilib.outbreaks.chain_binomial import escape
from epilib.outbreaks.chain_binomial.escape import Definition


def read_chain(chain: Any, name: str = "chain") -> tuple[int, ...]:
    """Return the cases in each generation, from "1-2-0" or from a list."""
    if isinstance(chain, str):
        if not re.fullmatch(r"\s*[0-9]{1,12}(\s*[-–—−,]\s*[0-9]{1,12})*\s*", chain):
            raise ValueError(f"{name} must look like '1-2-1-0', not {checks.shown(chain)}")
        return tuple(map(int, re.findall("[0-9]+", chain)))
    if np.ndim(chain) != 1 or not len(chain):
        raise TypeError(f"{name} must be like '1-2-0' or [1, 2, 0], not {checks.shown(chain)}")
    return tuple(checks.whole(f"each number in {name}", cases) for cases in chain)


def chain_name(cases: tuple[int, ...], susceptibles: int) -> str:
    """Write a chain in its one standard way: with a closing 0 only if susceptibles are left."""
    ill = tuple(itertools.takewhile(bool, cases))
    if not ill or any(cases[len(ill) :]) or sum(cases[1:]) > susceptibles:
        raise ValueError(
            f"the chain {'-'.join(map(str, cases))} cannot happen with "
            f"susceptibles={susceptibles}: it must start with a case, end at its first 0, and "
            "infect no more people than there are"
        )
    closed = len(ill) < len(cases) and sum(ill[1:]) < susceptibles
    return "-".join(map(str, ill + (0,) * closed))


def steps_of(chain: str, x: int) -> list[tuple[int, int, int]]:
    """Return the susceptibles, the infectives and the new cases of each step."""
    steps = []
    for y, hit in itertools.pairwise(map(int, chain.split("-"))):
        steps.append((x, y, hit))
        x -= hit
    return steps


def compositions(most: int) -> list[tuple[int, ...]]:
    """Return every sequence of positive numbers whose sum is at most `most`, by increasing sum."""
    by_sum: list[list[tuple[int, ...]]] = [[()]]
    for total in range(1, most + 1):
        by_sum.append(
            [(first, *rest) for first in range(1, total + 1) for rest in by_sum[total - first]]
        )
    return list(itertools.chain(*by_sum))


def probability(model: Definition, cases: tuple[int, ...]) -> Scalar:
    """Return the chance of these cases, summed over the ways in which the outbreak can start."""
    n = checks.whole("for a chain, susceptibles", model.susceptibles, high=10_000)

    chances = escape.chances_function(model)
    in_sympy = any_in_sympy(*model.parameters)
    number = exactly if in_sympy else to_mpf

    def step(x: int, infected: int, hit: Any, miss: Any) -> Any:
        return math.comb(x, infected) * hit**infected * miss ** (x - infected)

    total, initial, outside = number(0), model.infectives, exactly(model.outside)
    for m, chance in zip(initial.support.tolist(), initial.probabilities, strict=True):
        x = n - (cases[0] - m)
        if sum(cases[1:]) <= x <= n:
            term = number(chance) * step(n, n - x, number(outside), number(1 - outside))
            for y, following in itertools.pairwise(cases):
                if term != 0:
                    term *= step(x, following, *chances(x, y))
                x -= following
            total += term
    return total if in_sympy else float(total)
