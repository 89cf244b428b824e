"""Metropolis's method, on a likelihood that is exact or an unbiased estimate."""

from collections.abc import Callable
from typing import Any

import numpy as np

from epilib.inference.state_space.model import StateSpaceModel

CANDIDATES = 10  # for each chain's start
BATCH = 20  # iterations between changes of the proposal
_FREEDOM = 4  # the degrees of freedom of an independent proposal


def log_prior(ssm: StateSpaceModel, thetas: np.ndarray) -> np.ndarray:
    """Return the log density of each row, on the estimation scales."""
    pairs = zip(ssm.priors.values(), thetas.T, strict=True)
    return np.sum([prior.log_density(x) for prior, x in pairs], axis=0)


class Chains:
    """Chains that move in step, so that they can share the threads and the proposal.

    `likelihood` takes the numbers of some chains, with a theta and a random key for each of all.

    Attributes
    ----------
    centre : numpy.ndarray or None
        If it is set, the likelihood is exact. Each step of the random walk is then followed by an
        independent proposal from a t law about here, which can cross the posterior at once.
    """

    def __init__(self, ssm: StateSpaceModel, likelihood: Callable, count: int, rng: Any) -> None:
        self.ssm, self.likelihood, self.rng = ssm, likelihood, rng
        self.centre: np.ndarray | None = None
        self.thetas = np.tile(ssm.theta0, (count, 1))
        self.logliks, self.priors = np.full((2, count), -np.inf)

    def _scores(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        priors, logliks = log_prior(self.ssm, thetas), np.full(len(thetas), -np.inf)
        keys = self.rng.integers(2**64, size=len(thetas), dtype=np.uint64)
        allowed = np.flatnonzero(priors > -np.inf)
        logliks[allowed] = self.likelihood(allowed, thetas, keys)
        return logliks, priors

    def offer(self, thetas: np.ndarray, handicaps: Any) -> np.ndarray:
        """Move each chain whose log posterior gains more than its handicap; return which moved."""
        logliks, priors = self._scores(thetas)
        moved = logliks + priors > self.logliks + self.priors + handicaps
        self.thetas[moved] = thetas[moved]
        self.logliks[moved], self.priors[moved] = logliks[moved], priors[moved]
        return moved

    def advance(self, root: np.ndarray) -> np.ndarray:
        """Make one step of Metropolis's method. A chain keeps the estimate that it accepted."""
        shifts = self.rng.standard_normal(self.thetas.shape) @ root.T
        moved = self.offer(self.thetas + shifts, -self.rng.standard_exponential(len(shifts)))
        return moved if self.centre is None else moved | self._leap(self.centre, root)

    def _leap(self, centre: np.ndarray, root: np.ndarray) -> np.ndarray:
        count, size = self.thetas.shape
        root = root * np.sqrt(size) / 2.38  # that of the posterior itself
        spreads = np.sqrt(_FREEDOM / self.rng.chisquare(_FREEDOM, count))
        there = self.rng.standard_normal((size, count)) * spreads
        here = np.linalg.solve(root, (self.thetas - centre).T)
        before, after = (np.log1p((x**2).sum(axis=0) / _FREEDOM) for x in (here, there))
        hastings = (_FREEDOM + size) / 2 * (before - after)
        return self.offer(
            centre + (root @ there).T, hastings - self.rng.standard_exponential(count)
        )

    def begin(self, given: np.ndarray, root: np.ndarray) -> bool:
        """Start each chain at the best of a few draws: near where it is, or from the priors.

        The first is for the parameters that are `given`. Return whether any draw allows the data.
        """
        ssm, centres = self.ssm, self.thetas.copy()
        for attempt in range(10 * CANDIDATES):
            if attempt >= CANDIDATES and np.isfinite(self.logliks).all():
                return True
            near = centres + 1.5 * self.rng.standard_normal(self.thetas.shape) @ root.T
            shares = self.rng.uniform(0.01, 0.99, self.thetas.T.shape)
            with np.errstate(divide="ignore"):
                pairs = zip(ssm.priors.values(), shares, strict=True)
                drawn = [prior.scale.to_estimation(prior.quantile(share)) for prior, share in pairs]
            self.offer(np.where(given, near, np.transpose(drawn)), 0)
        lost, best = np.isinf(self.logliks), self.logliks.argmax()
        for table in (self.thetas, self.logliks, self.priors):
            table[lost] = table[best]
        return not lost.all()

    def warm_up(self, iterations: int, covariance: np.ndarray, trust: float) -> np.ndarray:
        """Tune the proposal to the later half of the path so far; return its Cholesky factor.

        No acceptance rate is aimed at, since the filter's noise caps it whatever the proposal.
        """
        count, size = self.thetas.shape
        path, moves = np.empty((iterations, count, size)), np.zeros((iterations, count))
        root = np.linalg.cholesky(covariance * 2.38**2 / size)
        for i in range(iterations):
            moves[i], path[i] = self.advance(root), self.thetas
            if (i + 1) % BATCH:
                continue
            late, accepted = path[i // 2 : i + 1], moves[i // 2 : i + 1].sum()
            gaps = (late - late.mean(axis=0)).reshape(-1, size)
            if moves[i + 1 - BATCH : i + 1].mean() < 0.04:
                covariance = covariance / 2
            seen = gaps.T @ gaps / len(gaps)
            blend = (accepted * seen + trust * covariance) / (accepted + trust)
            root = np.linalg.cholesky((blend + 1e-9 * np.diag(blend.diagonal())) * 2.38**2 / size)
            if self.centre is not None:
                self.centre = late.mean(axis=(0, 1))
            elif 2 * i < iterations:  # a lucky estimate must not hold a chain far from the mode
                fresh = self._scores(self.thetas)[0]
                self.logliks = np.where(np.isfinite(fresh), fresh, self.logliks)
        return root
