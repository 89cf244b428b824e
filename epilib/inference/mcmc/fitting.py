"""Fitting by MCMC: on the particle filter's unbiased likelihood, or on that of the ODEs."""

import warnings
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from epilib.dynamics.compartments.model import CompartmentModel
from epilib.dynamics.compartments.renewal import Renewal
from epilib.foundations import checks, variates
from epilib.foundations.checks import Seed, by_name
from epilib.foundations.threads import MOST_NUMBERS, ThreadPool
from epilib.inference.estimation import multistart
from epilib.inference.estimation.fit import Fit
from epilib.inference.estimation.optimise import inverse, principal_axes
from epilib.inference.estimation.profile_likelihood import Wald
from epilib.inference.estimation.transforms import jacobians
from epilib.inference.filtering.laplace import assess_step, surrogate
from epilib.inference.filtering.particle_filter import filtered, forecaster
from epilib.inference.filtering.particles import (
    Particles,
    checked_work,
    repeatable,
    repeatable_theta,
)
from epilib.inference.matching.trajectory_search import TrajectoryLikelihood
from epilib.inference.mcmc import odes
from epilib.inference.mcmc.metropolis import BATCH, CANDIDATES, Chains
from epilib.inference.mcmc.posterior import Posterior
from epilib.inference.state_space import parameters, seasonality
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.observation.reports import Reports
from epilib.inference.state_space.results import plausibility, prediction
from epilib.inference.state_space.results.case_fit import reports_table

_NO_START = "no values tried allow the data; give a start, or other priors."
_MOST_ROWS = 2e9  # of the ODEs' solutions, in all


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


def _sample(
    sampler: Chains, covariance: np.ndarray, trust: float, warmup: int, draws: int
) -> tuple[np.ndarray, dict[str, pd.DataFrame]]:
    """Return the path, chains × draws × theta; and each chain's rate of acceptance."""
    root, (chains, size) = sampler.warm_up(warmup, covariance, trust), sampler.thetas.shape
    path, moves = np.empty((chains, draws, size)), np.zeros(chains)
    for i in range(draws):
        moves += sampler.advance(root)
        path[:, i] = sampler.thetas
    table = pd.DataFrame({"acceptance": moves / draws}, pd.RangeIndex(chains, name="chain"))
    return path, {"chains": table}


def _by_particles(
    ssm: StateSpaceModel, start: Any, particles: Any, chains: int, warmup: int, draws: int, rng: Any
) -> Posterior:
    passes = chains * (CANDIDATES + warmup + warmup // (2 * BATCH) + draws)
    particles = checked_work(ssm, particles, passes, copies=chains)
    with ThreadPool("sampling", passes) as pool:
        filters = [Particles(ssm, particles, pool) for _ in range(chains)]

        def logliks(allowed: np.ndarray, thetas: np.ndarray, keys: np.ndarray) -> list[float]:
            return pool.map(lambda i: filters[i].filter(thetas[i], keys[i]), allowed.tolist())

        covariance, trust = _first_covariance(ssm, start)
        if isinstance(start, Fit):
            ssm.theta0 = repeatable_theta(ssm.theta0, 1 / covariance.diagonal())
        sampler, given = Chains(ssm, logliks, chains, rng), list(parameters.guesses(start))
        if not sampler.begin(np.isin(ssm.names, given), np.linalg.cholesky(covariance)):
            failed = np.isinf(filters[0].filter(ssm.theta0, variates.key(rng)))
            why = f" At their centre, {filters[0].failure(ssm.theta0)}" if failed else ""
            raise ValueError(_NO_START + why + plausibility.causes(ssm))
        path, details = _sample(sampler, covariance, trust, warmup, draws)
        middle, particles = np.median(path, axis=(0, 1)), max(particles, 1_000)
        final = filtered(ssm, middle, variates.key(rng), pool, particles=particles, replicates=2)
    fitted = final._fitted(ssm.series.index())
    review = plausibility.review(ssm, middle, fitted)
    quartiles = [
        prior.scale.to_estimation(prior.quantile(np.array([0.25, 0.75])))
        for prior in ssm.priors.values()
    ]
    precision = (1.35 / np.ptp(quartiles, axis=1)) ** 2
    bias, remarks = assess_step(ssm, surrogate(ssm), middle, precision)
    if final.failure:
        review["doubts"].append(
            f"use the draws, since the medians do not allow the data: {final.failure}"
        )
        warnings.warn(review["doubts"][-1], stacklevel=3)
    return Posterior(
        ssm,
        path,
        final.log_likelihood,
        fitted,
        details=details | bias | {"reports": final.reports},
        doubts=review["doubts"],
        remarks=review["remarks"] + remarks,
        forecaster=forecaster(ssm, particles, np.concatenate(path)),
    )


def _by_odes(
    ssm: StateSpaceModel, start: Any, chains: int, warmup: int, draws: int, rng: Any
) -> Posterior:
    ssm.ignore_noise("fit_mcmc(process='ode')")
    ssm.require_whole_reports()
    solutions, size = chains * (CANDIDATES + 2 * (warmup + draws)), len(ssm.names)
    if solutions * (ssm.rows + 50) > _MOST_ROWS:
        raise ValueError(
            f"these chains need {solutions:,} solutions of the ODEs, and the limit for this series "
            f"is {_MOST_ROWS // (ssm.rows + 50):,.0f}; use fewer draws"
        )
    (covariance, trust), given = _first_covariance(ssm, start), list(parameters.guesses(start))
    modes = odes.modes(ssm)
    with ThreadPool("sampling", solutions) as pool:
        sampler = Chains(ssm, partial(odes.logliks, ssm, pool), chains, rng)
        if modes:  # in turn, so that R-hat shows if there are several
            ends = [repeatable_theta(x.end.theta, x.end.information.diagonal()) for x in modes]
            sampler.thetas, given = np.resize(ends, (chains, size)), ssm.names
            axes = repeatable(principal_axes(modes[0].end.information), 3)
            covariance, trust = axes @ axes.T, 5 * size
        if not sampler.begin(np.isin(ssm.names, given), np.linalg.cholesky(covariance)):
            ssm.solve(ssm.values(ssm.theta0))  # so that a fault there is named
            raise ValueError(_NO_START + plausibility.causes(ssm))
        sampler.centre = sampler.thetas[0].copy()
        path, details = _sample(sampler, covariance, trust, warmup, draws)
    middle, thetas = np.median(path, axis=(0, 1)), np.concatenate(path)
    loglik, doubts = prediction.loglik_and_counts(ssm, middle)[0], []
    if loglik == -np.inf:
        doubts = ["use the draws, since the medians do not allow the data; one is shown as fitted"]
        middle = thetas[-1]
    table = ssm.solve(values := ssm.values(middle))[:, 0]
    fitted = ssm.fitted(counts := ssm.true_counts(table), values) | ssm.states(table)
    review = plausibility.review(ssm, middle, fitted, plausibility.FEWEST_IN_ODES)
    misfit = TrajectoryLikelihood(ssm).misfit_of(counts, values)
    doubts += [multistart.NO_FIT] * (misfit == multistart.Misfit.GROSS)
    return Posterior(
        ssm,
        path,
        loglik,
        fitted,
        details=details | reports_table(ssm.series, ssm.logliks(counts, values)),
        doubts=review["doubts"] + doubts,
        remarks=review["remarks"] + [plausibility.TOO_NARROW] * (misfit == multistart.Misfit.CLEAR),
        forecaster=prediction.Forecaster(ssm, prediction.run_odes_on, thetas),
    )


def fit_mcmc(
    cases: Any,
    model: CompartmentModel | Renewal,
    reports: Reports | Mapping[str, Reports],
    *,
    priors: Any,
    fixed: Any = None,
    start: Any = None,
    process: str = "steps",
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
    """Draw from a model's posterior: by particle MCMC (Andrieu et al. 2010), or under its ODEs.

    The result has `draws`, which ArviZ reads as ``draws.to_xarray()``, and `diagnostics`. Its
    estimates are medians, its intervals central, and its simulations each from another draw. The
    fitted values and the log-likelihood are those at the medians. ``converged`` means that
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
    process : "steps" or "ode"
        Whole people in binomial steps; or the ODEs' solution, with all the noise in the reports.
        Then the chains start at the modes that a wide search finds, and there are no `particles`.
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
    if by_odes := checks.choice("process", process, ("steps", "ode")) == "ode":
        if isinstance(model, Renewal):
            raise ValueError("process='ode' needs a CompartmentModel; a Renewal has no ODEs")
        unused = {"particles": particles != 300, "step": step is not None}
        seasonality.warn_if_unused("process='ode'", 3, **unused)
    ssm = StateSpaceModel.of(
        cases,
        model,
        reports,
        priors={str(name): law for name, law in priors.items()},
        start=start,
        fixed=fixed,
        season=season,
        knots=knots,
        unit=unit,
        period=period,
        initial_time=initial_time,
        step=step,
        stochastic=not by_odes,
        arguments=("priors", "fixed"),
    )
    if not ssm.names:
        raise ValueError("priors must name at least one parameter to estimate")
    if not isinstance(start, Fit):
        by_name("start", given, "free parameter", ssm.names)
    chains = checks.whole("chains", chains, 1, 100)
    most = MOST_NUMBERS // (10 * chains * len(ssm.names))
    draws, warmup = checks.whole("draws", draws, 10, most), checks.whole("warmup", warmup, 0, most)
    generator = np.random.default_rng(variates.key(rng))
    if by_odes:
        return _by_odes(ssm, start, chains, warmup, draws, generator)
    return _by_particles(ssm, start, particles, chains, warmup, draws, generator)
