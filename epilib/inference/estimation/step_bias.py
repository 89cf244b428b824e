"""How far a binomial step moves an estimate from that of the model in continuous time.

The bias is of first order in the step, so by Richardson's extrapolation it is twice the move that
halving the step makes. Laplace's likelihood shows that move without Monte Carlo error.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from epilib.dynamics.solvers.euler_multinomial import NO_RENEWAL
from epilib.inference.estimation.optimise import Evaluation, climb, inverse, penalised
from epilib.inference.estimation.transforms import to_natural
from epilib.inference.state_space.model import Problem
from epilib.inference.state_space.stepped import Stepped

_NOTABLE = 0.5  # standard errors: a bias that brings a 95% interval's coverage down to 92%


def _move(smoother: Any, theta: np.ndarray, precision: np.ndarray) -> tuple | None:
    """Return how the maximum moves when the step is halved, and its standard errors."""
    ends, free = list[Evaluation](), np.ones(len(theta), bool)
    try:
        finer = smoother.in_steps_of(smoother.problem.plan[2].max() / 2)
    except ValueError:  # too many steps
        return None
    for likelihood in (smoother, finer):
        held: Callable = partial(penalised, likelihood, theta, precision)
        if (here := held(ends[0].theta if ends else theta)) is None:
            return None
        ends.append(climb(held, here, free, smoother.problem.bounds, 1e-4, 30)[0])
    return ends[1].theta - ends[0].theta, np.sqrt(inverse(ends[0].information).diagonal())


def assess(
    problem: Stepped, smoother: Any, theta: np.ndarray, prior: np.ndarray | float = 0.1
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Return a fit's details and remarks. A `prior` precision holds what the data leave open."""
    if problem.spread != NO_RENEWAL:  # whose step is part of the model
        return {}, []
    found = _move(smoother, theta, prior + 0 * theta) if smoother else None
    return report(problem, theta, *(found or (None, 0)))


def report(
    problem: Problem, theta: np.ndarray, move: Any, errors: Any, notable: float = _NOTABLE
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Return the details and the remarks, given the move that halving the step makes."""
    if move is None:
        return {}, ["the step's bias could not be estimated; fit again with half the step"]
    estimates = to_natural(problem._scales, theta)
    corrected = to_natural(problem._scales, np.clip(theta + 2 * move, *problem.bounds))
    table = pd.DataFrame({"bias": estimates - corrected, "corrected": corrected}, problem.names)
    table["standard_errors"] = -2 * move / errors
    if (sizes := table["standard_errors"].abs()).max() < notable:
        return {"step_bias": table}, []
    return {"step_bias": table}, [
        f"the step biases {sizes.idxmax()} by about {sizes.max():.1f} standard errors (see "
        "details['step_bias']); shorten it, unless the steps are themselves the model"
    ]
