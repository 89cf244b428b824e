"""How far a binomial step moves an estimate from that of the model in continuous time.

The bias is of first order in the step, so by Richardson's extrapolation it is twice the move that
halving the step makes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from epilib.inference.estimation.optimise import (
    Evaluation,
    Likelihood,
    inverse,
    maximise_locally,
    penalised,
)
from epilib.inference.estimation.transforms import Scale, bounds_of, to_natural

_NOTABLE = 0.5  # standard errors: a bias that brings a 95% interval's coverage down to 92%


def move_on_halving(
    coarse: Likelihood,
    finer: Likelihood,
    theta: np.ndarray,
    precision: np.ndarray,
    bounds: np.ndarray,
) -> tuple[np.ndarray, np.ndarray] | None:
    """Return how the maximum near theta moves, and its standard errors; None if it is lost.

    A prior of some `precision` holds what the data leave open.
    """
    ends, free = list[Evaluation](), np.ones(len(theta), bool)
    for likelihood in (coarse, finer):
        held: Callable = partial(penalised, likelihood, theta, precision)
        if (here := held(ends[0].theta if ends else theta)) is None:
            return None
        ends.append(maximise_locally(held, here, free, bounds, 1e-4, 30)[0])
    return ends[1].theta - ends[0].theta, np.sqrt(inverse(ends[0].information).diagonal())


def report(
    scales: dict[str, Scale], theta: np.ndarray, move: Any, errors: Any, notable: float = _NOTABLE
) -> tuple[dict[str, pd.DataFrame], list[str]]:
    """Return the details and the remarks, given the move that halving the step makes."""
    if move is None:
        return {}, ["the step's bias could not be estimated; fit again with half the step"]
    ordered = list(scales.values())
    estimates, bounds = to_natural(ordered, theta), bounds_of(ordered)
    corrected = to_natural(ordered, np.clip(theta + 2 * move, *bounds))
    table = pd.DataFrame({"bias": estimates - corrected, "corrected": corrected}, list(scales))
    table["standard_errors"] = -2 * move / errors
    if (sizes := table["standard_errors"].abs()).max() < notable:
        return {"step_bias": table}, []
    return {"step_bias": table}, [
        f"the step biases {sizes.idxmax()} by about {sizes.max():.1f} standard errors (see "
        "details['step_bias']); shorten it, unless the steps are themselves the model"
    ]
