"""The posterior under a model's ODEs: its likelihood, and its modes, where the chains start."""

from functools import partial

import numpy as np

from epilib.foundations.threads import ThreadPool
from epilib.inference.estimation.optimise import Evaluation, Maximum, Search
from epilib.inference.matching.trajectory_search import TrajectoryLikelihood, search_trajectories
from epilib.inference.mcmc.metropolis import log_prior
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.results.prediction import loglik_and_counts

_NUDGE = 1e-4
_RIVAL = 5.0  # a mode that is lower by less than this may hold a share of the posterior


def logliks(
    ssm: StateSpaceModel, pool: ThreadPool, chains: np.ndarray, thetas: np.ndarray, _: object
) -> list[float]:
    """Score the thetas of some chains."""
    pool.tick(len(thetas))
    return [loglik_and_counts(ssm, theta)[0] for theta in thetas[chains]]


def _log_posterior(ssm: StateSpaceModel, theta: np.ndarray) -> Evaluation | None:
    nudges = _NUDGE * np.eye(len(theta))
    priors = log_prior(ssm, np.vstack([theta, theta + nudges, theta - nudges]))
    if not np.isfinite(priors).all() or (found := TrajectoryLikelihood(ssm)(theta)) is None:
        return None
    ahead, behind = priors[1:].reshape(2, -1) - priors[0]
    curvature = np.diag(np.maximum(-(ahead + behind) / _NUDGE**2, 0))
    slope = (ahead - behind) / (2 * _NUDGE)
    return Evaluation(
        theta, found.loglik + priors[0], found.gradient + slope, found.information + curvature
    )


def modes(ssm: StateSpaceModel) -> list[Maximum]:
    """Return the highest mode and its rivals; none if a parameter moves a jump."""
    if ssm.compiled.moving_a_jump([*ssm.compiled.compartments, *ssm.names], at_start=True):
        return []
    maxima = search_trajectories(TrajectoryLikelihood(ssm), None).maxima
    search = Search(partial(_log_posterior, ssm), ssm.scales, ssm.theta0)
    # The likelihood alone may run to the end of a range, where the prior has nothing left.
    for theta in [
        ssm.theta0,
        *(x.end.theta.clip(ssm.theta0 - 12, ssm.theta0 + 12) for x in maxima[:6]),
    ]:
        search.start_from(theta)
    return [x for x in search.maxima if x.end.loglik > search.maxima[0].end.loglik - _RIVAL]
