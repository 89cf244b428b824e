"""Particle MCMC: Metropolis's method on the filter's unbiased likelihood."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from epilib.dynamics.compartments.model import CompartmentModel
from epilib.dynamics.compartments.renewal import Renewal
from epilib.foundations import checks, variates
from epilib.foundations.checks import Seed, by_name
from epilib.foundations.threads import MOST_NUMBERS, ThreadPool
from epilib.inference.estimation.fit import Fit
from epilib.inference.estimation.optimise import inverse
from epilib.inference.estimation.profile_likelihood import Wald
from epilib.inference.estimation.transforms import jacobians
from epilib.inference.filtering.laplace import assess_step, surrogate
from epilib.inference.filtering.particle_filter import filtered
from epilib.inference.filtering.particles import (
    Particles,
    checked_work,
    repeatable,
    repeatable_theta,
)
from epilib.inference.filtering.posterior import Posterior
from epilib.inference.state_space import parameters, plausibility, seasonality
from epilib.inference.state_space.case_series import CaseSeries
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.observation import Reports

_CANDIDATES = 10  # for each chain's start
_BATCH = 20  # iterations between changes of the proposal


class _Chains:
    """Chains that move in step, so that they can share the threads and the proposal."""

    def __init__(
        self, ssm: StateSpaceModel, filters: list[Particles], pool: ThreadPool, rng: Any
    ) -> None:
        self.ssm, self.filters, self.pool, self.rng = ssm, filters, pool, rng
        self.thetas = np.tile(ssm.theta0, (len(filters), 1))
        self.logliks, self.priors = np.full((2, len(filters)), -np.inf)

    def _scores(self, thetas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        pairs = zip(self.ssm.priors.values(), thetas.T, strict=True)
        priors = np.sum([prior.log_density(x) for prior, x in pairs], axis=0)
        keys = self.rng.integers(2**64, size=len(thetas), dtype=np.uint64)

        def loglik(i: int) -> float:
            return self.filters[i].filter(thetas[i], keys[i]) if priors[i] > -np.inf else -np.inf

        return np.array(self.pool.map(loglik, range(len(thetas)))), priors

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
        return self.offer(self.thetas + shifts, -self.rng.standard_exponential(len(shifts)))

    def begin(self, given: np.ndarray, root: np.ndarray) -> None:
        """Start each chain at the best of a few draws: near what is given, or from the priors."""
        ssm = self.ssm
        for attempt in range(10 * _CANDIDATES):
            if attempt >= _CANDIDATES and np.isfinite(self.logliks).all():
                return
            near = ssm.theta0 + 1.5 * self.rng.standard_normal(self.thetas.shape) @ root.T
            shares = self.rng.uniform(0.01, 0.99, self.thetas.T.shape)
            with np.errstate(divide="ignore"):
                pairs = zip(ssm.priors.values(), shares, strict=True)
                drawn = [prior.scale.to_estimation(prior.quantile(share)) for prior, share in pairs]
            self.offer(np.where(given, near, np.transpose(drawn)), 0)
        if np.isinf(self.logliks).all():
            self.filters[0].filter(ssm.theta0, variates.key(self.rng))
            rho = ssm.rho_and_dispersion(ssm.values(ssm.theta0))[0]
            why = (
                ""
                if self.filters[0].failed is None
                else f" At their centre, {self.filters[0].failure(rho)}"
            )
            raise ValueError(
                f"no values tried allow the data; give a start, or other priors.{why}"
                + plausibility.causes(ssm)
            )
        lost, best = np.isinf(self.logliks), self.logliks.argmax()
        for table in (self.thetas, self.logliks, self.priors):
            table[lost] = table[best]

    def warm_up(self, iterations: int, covariance: np.ndarray, trust: float) -> np.ndarray:
        """Tune the proposal to the later half of the path so far; return its Cholesky factor.

        No acceptance rate is aimed at, since the filter's noise caps it whatever the proposal.
        """
        count, size = self.thetas.shape
        path, moves = np.empty((iterations, count, size)), np.zeros((iterations, count))
        root = np.linalg.cholesky(covariance * 2.38**2 / size)
        for i in range(iterations):
            moves[i], path[i] = self.advance(root), self.thetas
            if (i + 1) % _BATCH:
                continue
            late, accepted = path[i // 2 : i + 1], moves[i // 2 : i + 1].sum()
            gaps = (late - late.mean(axis=0)).reshape(-1, size)
            if moves[i + 1 - _BATCH : i + 1].mean() < 0.04:
                covariance = covariance / 2
            seen = gaps.T @ gaps / len(gaps)
            blend = (accepted * seen + trust * covariance) / (accepted + trust)
            root = np.linalg.cholesky((blend + 1e-9 * np.diag(blend.diagonal())) * 2.38**2 / size)
            if 2 * i < iterations:  # a lucky estimate must not hold a chain far from the mode
                fresh = self._scores(self.thetas)[0]
                self.logliks = np.where(np.isfinite(fresh), fresh, self.logliks)
        return root


def _first_covariance(ssm: StateSpaceModel, start: Any) -> tuple[np.ndarray, float]:
    """Return a guess at the posterior's covariance, and how many accepted moves it is worth."""
    size = len(ssm.names)
    earlier = getattr(start, "_result", None)
    if not isinstance(earlier, Wald) or set(ssm.names) - set(earlier.names):
        return 0.01 * np.eye(size), size
    order = [earlier.names.index(name) for name in ssm.names]
    ratios = jacobians(earlier.scales, earlier.mle.theta)[order] / ssm.jacobians(ssm.theta0)
    theirs = earlier.covariance[np.ix_(order, order)] * np.outer(ratios, ratios)
    root = repeatable(np.linalg.cholesky(inverse(inverse(theirs) + np.eye(size))), 2)
    return root @ root.T, 20 * size


def fit_mcmc(
    cases: Any,
    model: CompartmentModel | Renewal,
    reports: Reports,
    *,
    priors: Any,
    fixed: Any = None,
    start: Any = None,
    particles: int = 300,
    draws: int = 1_000,
    warmup: int = 400,
    chains: int = 4,
    step: float | None = None,
    season: str = "constant",
    knots: int = 6,
    period: float | None = None,
    unit: str | None = None,
    initial_time: Any = None,
    rng: Seed = None,
) -> Posterior:
    """Draw from a stochastic model's posterior, by particle MCMC (Andrieu et al. 2010).

    The result has `draws`, which ArviZ reads as ``draws.to_xarray()``, and `diagnostics`. Its
    estimates are medians, its intervals central, and its simulations each from another draw. The
    fitted values and the log-likelihood are the filter's at the medians. ``converged`` means that
    every R-hat is at most 1.05 and every effective size at least 100. ``details["chains"]`` has
    each chain's "acceptance" rate, and ``details["step_bias"]`` is as for `fit_laplace`.

    Parameters
    ----------
    cases, fixed, season, knots, period, unit, initial_time
        As for `fit_trajectory`.
    model, reports, step
        As for `particle_filter`.
    priors : dict
        A continuous SciPy distribution, old or new, for each parameter to estimate. It is cut off
        at the ends of the parameter's range. One for beta serves every knot of a spline.
    start : dict or Fit, optional
        Values to start near; by default each chain takes the best of ten draws from the priors. A
        fit by `fit_laplace` also shapes the first proposals, which a long series needs.
    particles : int
        Any number gives the right posterior in the end. The chains mix best for their cost when
        the filter's log-likelihood has a standard deviation of about 1.
    draws, warmup : int
        Iterations of each chain to keep, and before those to tune the proposal in.
    chains : int
    rng : int or numpy.random.Generator, optional

    Examples
    --------
    >>> from scipy import stats
    >>> fit = epi.fit_mcmc(
    ...     epi.datasets.boarding_school_influenza(),
    ...     epi.sir(),
    ...     epi.Reports(of="prevalence", noise="negative_binomial"),
    ...     priors={"beta": stats.uniform(0, 5), "gamma": stats.uniform(0, 2)},
    ...     fixed={"N": 763, "I0": 1, "rho": 0.95, "k": 20},
    ...     particles=64,
    ...     step=0.1,
    ...     rng=1,
    ... )
    >>> fit.estimates.round(1).to_dict(), fit.converged
    ({'beta': 1.9, 'gamma': 0.5}, True)
    """
    given = parameters.guesses(start)
    if not hasattr(priors, "items"):
        raise TypeError(
            f"priors must be a dict from names to SciPy distributions, not {checks.shown(priors)}"
        )
    series, form = CaseSeries(cases, unit, fewest=1), seasonality.season(season, knots, period)
    ssm = StateSpaceModel(
        series,
        model,
        reports,
        priors={str(name): law for name, law in priors.items()},
        start=start,
        fixed=fixed,
        season=form,
        period=period,
        initial_time=initial_time,
        step=step,
        stochastic=True,
        arguments=("priors", "fixed"),
    )
    if not ssm.names:
        raise ValueError("priors must name at least one parameter to estimate")
    if not isinstance(start, Fit):
        by_name("start", given, "free parameter", ssm.names)
    chains = checks.whole("chains", chains, 1, 100)
    most = MOST_NUMBERS // (10 * chains * len(ssm.names))
    draws, warmup = checks.whole("draws", draws, 10, most), checks.whole("warmup", warmup, 0, most)
    passes = chains * (_CANDIDATES + warmup + warmup // (2 * _BATCH) + draws)
    particles = checked_work(ssm, particles, passes, copies=chains)
    generator = np.random.default_rng(variates.key(rng))
    path, moves = np.empty((chains, draws, len(ssm.names))), np.zeros(chains)
    with ThreadPool("sampling", passes) as pool:
        filters = [Particles(ssm, particles, pool) for _ in range(chains)]
        sampler = _Chains(ssm, filters, pool, generator)
        covariance, trust = _first_covariance(ssm, start)
        if isinstance(start, Fit):
            ssm.theta0 = repeatable_theta(ssm.theta0, 1 / covariance.diagonal())
        sampler.begin(np.isin(ssm.names, list(given)), np.linalg.cholesky(covariance))
        root = sampler.warm_up(warmup, covariance, trust)
        for i in range(draws):
            moves += sampler.advance(root)
            path[:, i] = sampler.thetas
        middle = np.median(path, axis=(0, 1))
        final = filtered(
            ssm,
            middle,
            variates.key(generator),
            pool,
            particles=max(particles, 1_000),
            replicates=2,
        )
    values = np.stack([s.to_natural(x) for s, x in zip(ssm.transforms, path.T, strict=True)]).T
    table = pd.DataFrame({"acceptance": moves / draws}, pd.RangeIndex(chains, name="chain"))
    fitted = final._fitted(ssm.series.index())
    review = plausibility.review(ssm, middle, np.nan_to_num(fitted["fitted"]))
    quartiles = [
        prior.scale.to_estimation(prior.quantile(np.array([0.25, 0.75])))
        for prior in ssm.priors.values()
    ]
    precision = (1.35 / np.ptp(quartiles, axis=1)) ** 2
    details, remarks = assess_step(ssm, surrogate(ssm), middle, precision)
    if final.failure:
        review["doubts"].append(
            f"use the draws, since the medians do not allow the data: {final.failure}"
        )
        warnings.warn(review["doubts"][-1], stacklevel=2)
    return Posterior(
        ssm,
        values,
        final,
        details={"chains": table} | details,
        doubts=review["doubts"],
        remarks=review["remarks"] + remarks,
    )
