"""The IF2 algorithm (Ionides et al. 2015), and the tests of whether its searches have finished."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from epilib.foundations import checks
from epilib.foundations.checks import by_name
from epilib.foundations.threads import ThreadPool
from epilib.foundations.variates import Stream
from epilib.inference.estimation.multistart import even_points
from epilib.inference.estimation.optimise import principal_axes
from epilib.inference.filtering.laplace import surrogate
from epilib.inference.filtering.particles import (
    Particles,
    keys,
    logmeanexp,
    repeatable,
    repeatable_theta,
)
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.parameter_ranges import names_in_rates

REPLICATES = 4  # filters that score the end of a search
_NOISY = 2.0  # a standard error of the log-likelihood that would hide a whole interval
_APART = 0.5  # on the estimation scales
_MOST_ADRIFT = 2  # parameters; each may cost a unit or so of log-likelihood
_CONTINUE = "continue with start=fit, perhaps with more iterations or particles"


class Run(NamedTuple):
    """The end of a search with its score; and each pass's mean theta and log-likelihood."""

    theta: np.ndarray
    loglik: float
    standard_error: float
    means: np.ndarray
    logliks: np.ndarray


class IF2:
    """The settings of a search."""

    def __init__(
        self, ssm: StateSpaceModel, particles: int, perturbation: Any, cooling: Any
    ) -> None:
        self.ssm, self.particles = ssm, particles
        self.cooling = float(checks.real("cooling", cooling, 1e-6, 1))
        rated = names_in_rates(ssm.process_model)
        # Initial-value parameters, which act on no rate.
        self.is_ivp = np.isin(ssm.names, list(ssm.initial_value_parameters - rated))
        self.sd = np.where(self.is_ivp, 0.1, 0.2 / math.sqrt(len(ssm.series.times)))
        if perturbation is not None:
            if not hasattr(perturbation, "items"):
                perturbation = dict.fromkeys(ssm.names, perturbation)
            given = by_name("perturbation", perturbation, "free parameter", ssm.names)
            for name, size in given.items():
                size = checks.real(f"the perturbation of {name}", size, 0, 5, exclusive=True)
                self.sd[ssm.names.index(name)] = size

    def run(
        self,
        pool: ThreadPool,
        iterations: int,
        held: int | None,
        task: tuple[np.ndarray, Stream],
        scale: float = 1.0,
        inflation: float = 0.0,
    ) -> Run:
        """Search from a task's theta, with one parameter perhaps `held`.

        The perturbations are multiplied by `scale`. An `inflation` scatters the particles before
        each pass. Selection narrows them least along a ridge, and so they learn to travel there.
        """
        theta, key = task
        particles = Particles(self.ssm, self.particles, pool)
        thetas = np.tile(theta, (self.particles, 1))
        sd = scale * self.sd * (np.arange(len(theta)) != held)
        rng = np.random.default_rng(key)
        means, logliks, own_keys = [], [], keys(key, iterations + REPLICATES)
        cooling_factors = np.geomspace(1, self.cooling, iterations if sd.any() else 0)
        for i, (factor, own) in enumerate(zip(cooling_factors, own_keys, strict=False)):
            if inflation and i < 0.7 * iterations:
                thetas += inflation * (thetas - theta) * (thetas.std(axis=0) < 1)
            # An initial value acts only at the start, so later steps would be blind.
            normals = rng.standard_normal((self.particles, self.is_ivp.sum()))
            thetas[:, self.is_ivp] += factor * sd[self.is_ivp] * normals
            logliks.append(particles.perturbed_pass(thetas, factor * sd * ~self.is_ivp, own))
            means.append(theta := thetas.mean(axis=0).clip(*self.ssm.bounds))
        scores = pool.map(partial(self._score, pool, theta), own_keys[iterations:])
        return Run(theta, *logmeanexp(scores), np.array(means), np.array(logliks))

    def _score(self, pool: ThreadPool, theta: np.ndarray, key: Stream) -> float:
        return Particles(self.ssm, self.particles, pool).filter(theta, key)


def _is_rising(run: Run) -> bool:
    late = run.logliks[len(run.logliks) - 2 * (len(run.logliks) // 5) :].reshape(2, -1)
    if late.shape[1] < 2 or np.isinf(late).any():
        return False
    noise = np.diff(late).std() / math.sqrt(late.shape[1])
    return late[1].mean() - late[0].mean() > 1 + 2 * noise


class Searches:
    """Rounds of searches, each from about the best point that the last one knew.

    Searches that start together can agree while both still climb a ridge, since cooling stops them
    alike. So their best end is challenged by a point that is found in another way.

    Attributes
    ----------
    surrogate : LaplaceLikelihood or None
        Laplace's approximation, where it applies.
    doubt : str or None
        Why the last round may have missed the maximum.
    """

    def __init__(self, if2: IF2, iterations: int, starts: int) -> None:
        self.if2, self.iterations, self.starts = if2, iterations, starts
        self.surrogate, self.rounds = surrogate(if2.ssm), list[list[Run]]()
        self.doubt: str | None = None
        self.unidentified: list[str] = []
        self._centre = if2.ssm.theta0
        self._axes = 0.2 * np.eye(len(if2.sd))
        self._scale = 1.0
        self._adrift: list[str] = []

    @property
    def best(self) -> Run:
        """The best end of the last round."""
        return max(self.rounds[-1], key=lambda run: run.loglik)

    def _starting_thetas(self) -> list[np.ndarray]:
        """Return the starts, each drawn back towards the first until the model can begin there."""
        ssm, size = self.if2.ssm, len(self._centre)
        starting_thetas = [self._centre]
        for point in even_points(size, self.starts - 1):
            theta0 = np.clip(self._centre + self._axes @ special.ndtri(point), *ssm.bounds)
            for _ in range(10):
                if np.isnan(ssm.initial_states(ssm.parameter_table(theta0)[:1])).any():
                    theta0 = (theta0 + self._centre) / 2
            starting_thetas.append(theta0)
        return starting_thetas

    def _is_above(self, first: Run, second: Run) -> bool:
        """Return whether a difference exceeds Monte Carlo error and IF2's own scatter."""
        allowed = (
            0.3
            + 0.05 * len(first.theta)
            + 2 * math.hypot(first.standard_error, second.standard_error)
        )
        return second.loglik == -math.inf or first.loglik - second.loglik > allowed

    def _challenger(self, pool: ThreadPool, key: Stream) -> Run:
        """Score the surrogate's maximum; or without one, search on, and score the ends' mean."""
        best = self.best
        if self.surrogate:
            try:
                wide = self.starts > 1 and len(self.rounds) == 1
                found = self.surrogate.maximise(best.theta, None if wide else 1)
            except ValueError:  # it cannot score these data
                self.surrogate = None
        if not self.surrogate:
            passes = max(self.iterations, 30)
            further = self.if2.run(pool, passes, None, (best.theta, key), inflation=0.3)
            # On a long series the ends drift apart and score alike; their mean then shows the loss.
            ends = np.array([run.theta for run in [*self.rounds[-1], further]])
            self._adrift = np.compress(np.ptp(ends, axis=0) > _APART, self.if2.ssm.names).tolist()
            task = ends.mean(axis=0), keys(key, passes + REPLICATES + 1)[-1]
            between = self.if2.run(pool, 0, None, task)
            return max(further, between, key=lambda run: run.loglik)
        self.unidentified = found.unidentified
        self._axes = repeatable(0.5 * principal_axes(found.mle.information), 2)
        self._scale = 0.3 ** min(len(self.rounds), 2)
        if (here := self.surrogate(best.theta)) and found.maximum - here.loglik < 0.15:
            return best
        theta = repeatable_theta(found.mle.theta, found.mle.information.diagonal())
        return self.if2.run(pool, 0, None, (theta, key))  # no iterations: only its score

    def advance(self, pool: ThreadPool, key: Stream) -> bool:
        """Make a round; return whether another would be of no use."""
        last, *own_keys = keys(key, self.starts + 1)
        search = partial(self.if2.run, pool, self.iterations, None, scale=self._scale)
        self.rounds.append(
            pool.map(search, list(zip(self._starting_thetas(), own_keys, strict=True)))
        )
        best, *others = sorted(self.rounds[-1], key=lambda run: -run.loglik)
        challenger = self._challenger(pool, last)
        leader = max(best, challenger, key=lambda run: run.loglik)
        self._centre, self.doubt = leader.theta, None
        if leader.standard_error > _NOISY:
            self.doubt = (
                "the log-likelihood is too noisy to tell; use more particles, or a noisier model"
            )
            return not self._is_above(leader, best) and len(self.rounds) > 1
        if others and self._is_above(best, others[0]):
            self.doubt = f"only one start reached the best value; {_CONTINUE}"
        elif self._is_above(challenger, best):
            gain = challenger.loglik - best.loglik
            self.doubt = f"the log-likelihood is still rising, by {gain:.1f} or more; {_CONTINUE}"
        elif _is_rising(best) and len(self.rounds) == 1 and not others:
            self.doubt = f"the log-likelihood is still rising; {_CONTINUE}"
        elif len(self._adrift) > _MOST_ADRIFT:
            self.doubt = (
                f"searches that score alike ended far apart in {', '.join(self._adrift)}, so all "
                "may lie well below the maximum; use more particles, or fix some of those"
            )
            return len(self.rounds) > 1
        return self.doubt is None
