"""IF2, particle MCMC and Laplace's approximation, against a likelihood that is known exactly."""

import numba
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from arviz_stats import ess, rhat
from scipy import integrate, optimize, special, stats

import epilib as epi
from epilib.inference.estimation import mcap
from epilib.inference.estimation.priors import Prior
from epilib.inference.filtering import kalman
from epilib.inference.filtering.laplace import LaplaceLikelihood
from epilib.inference.state_space.case_series import CaseSeries
from epilib.inference.state_space.model import StateSpaceModel
from epilib.inference.state_space.seasonality import season

FLU = epi.datasets.boarding_school_influenza()
IN_BED = epi.Reports(of="prevalence", noise="negative_binomial")
SCHOOL = {"fixed": {"N": 763, "I0": 1, "rho": 0.95, "k": 20}, "step": 0.1}
GUESS = {"beta": 1.5, "gamma": 0.4}

# People recover one by one, and a share of the recoveries is reported: the reports are multinomial.
X, gamma, X0 = sp.symbols("I gamma X0", nonnegative=True)
DECAY = epi.CompartmentModel(
    flows={"recovery": (X, None, gamma * X)}, initial={X: X0}, parameters=[gamma, X0]
)
THINNED = epi.Reports(of="mortality", noise="binomial")
DECAYED = pd.DataFrame({"time": range(1, 7), "cases": [16, 9, 10, 4, 5, 2]})


def decay_height(rate, rho, people=100):
    rate, rho, cases = *np.broadcast_arrays(rate, rho), DECAYED["cases"].to_numpy()
    chances = rho[..., None] * -np.diff(np.exp(-rate[..., None] * np.arange(7)))
    unseen = people - cases.sum()
    ways = special.gammaln(people + 1) - special.gammaln(np.append(cases, unseen) + 1).sum()
    return ways + np.log(chances) @ cases + unseen * np.log1p(-chances.sum(axis=-1))


def decay(fit, **options):
    return fit(DECAYED, DECAY, THINNED, **{"fixed": {"X0": 100}, "step": 1, "rng": 1} | options)


def test_iterated_filtering_ends_where_pomp_does():
    start = {"beta": 1.9, "gamma": 0.5}
    fit = epi.fit_iterated_filtering(FLU, epi.sir(), IN_BED, start=start, rng=1, **SCHOOL)
    assert fit.estimates.tolist() == pytest.approx([1.88, 0.51], rel=0.03)
    assert fit.converged
    assert abs(fit.log_likelihood + 60.53) < 3 * fit.standard_error + 0.02 < 0.25
    traces, ends = fit.details["traces"], fit.details["starts"]
    assert traces.index[[0, -1]].tolist() == [(0, 1), (1, 50)]
    assert ends.loc[ends["log_likelihood"].idxmax(), "beta"] == fit.estimates["beta"]
    moves = np.log(traces.loc[0, "beta"]).diff().abs()
    assert moves[:15].mean() > 1.5 * moves[-15:].mean()
    band = fit.transmission().iloc[0]
    assert 1.2 < band["lower"] < band["beta"] < band["upper"] < 3


def test_iterated_filtering_finds_the_exact_maximum_and_profile():
    def ridge(rate):
        return -optimize.minimize_scalar(lambda p: -decay_height(rate, p), bounds=(0.01, 1)).fun

    top = optimize.minimize_scalar(lambda rate: -ridge(rate), bounds=(0.05, 1))
    ends = [optimize.brentq(lambda r: ridge(r) + top.fun + 1.9207, top.x, x) for x in (0.02, 1)]
    fit = decay(epi.fit_iterated_filtering, start={"gamma": 0.8, "rho": 0.3})
    assert decay_height(*fit.estimates) == pytest.approx(-top.fun, abs=0.05)
    assert fit.intervals(parameters="gamma").iloc[0].tolist() == pytest.approx(ends, rel=0.05)
    assert fit.profile("gamma", [0.5]).iloc[0] == pytest.approx(ridge(0.5), abs=0.15)
    assert len(fit.plot(parameter="gamma").lines[-1].get_xdata()) >= 10


def test_an_initial_value_is_estimated():
    options = {"start": {"X0": 250}, "fixed": {"gamma": 0.3, "rho": 0.5}}
    fit, sizes = decay(epi.fit_iterated_filtering, **options), np.arange(60, 300)
    best = sizes[np.argmax([decay_height(0.3, 0.5, size) for size in sizes])]
    assert fit.estimates["X0"] == pytest.approx(best, rel=0.03)


@pytest.mark.parametrize(("starts", "words"), [(1, "still rising"), (2, "only one start")])
def test_a_search_that_is_cut_short_says_so(starts, words):
    options = {"perturbation": 0.004, "iterations": 10, "cooling": 1, "starts": starts, "rng": 1}
    start = {"beta": 1.2, "gamma": 0.25}
    fit = epi.fit_iterated_filtering(FLU, epi.sir(), IN_BED, start=start, **SCHOOL, **options)
    assert not fit.converged
    assert words in fit.message


def test_impossible_data_are_refused_with_the_report_and_the_reason():
    for fit, options in [
        (epi.fit_iterated_filtering, {"start": {"gamma": 0.3}, "iterations": 3}),
        (epi.fit_mcmc, {"priors": {"gamma": stats.expon()}}),
    ]:
        with pytest.raises(ValueError, match=r"every particle failed at report \d"):
            decay(fit, fixed={"X0": 20, "rho": 0.5}, particles=50, **options)


def test_monte_carlo_error_widens_the_interval_as_in_pomp():
    x = np.linspace(-3, 3, 16)
    y = -(x**2) / 2 + 0.6 * np.sin(40 * x**2 + 7 * x)
    _, curve, cut = mcap.adjusted(x, y, 1.92073)
    assert curve.max() - cut == pytest.approx(1.956, abs=0.02)  # pomp 6.4's mcap()
    profile = mcap.NoisyProfile(lambda _: y, 0, 0.5)
    found = np.multiply(profile.interval(1.92073), x.max() / profile.x.max())
    assert found == pytest.approx((-1.997, 1.955), abs=0.05)


def test_noisy_profiles_cover_the_true_top_at_their_level():
    rng, covered = np.random.default_rng(1), []
    for centre in rng.normal(size=120):

        def logliks(x, centre=centre):
            return -((x - centre) ** 2) / 2 + rng.normal(0, 1, len(x))

        low, high = mcap.NoisyProfile(logliks, centre, 1.2).interval(1.92073)
        covered.append(low < 0 < high)
    assert 0.9 < np.mean(covered) < 1


@pytest.mark.parametrize("error", [0.02, 1, 30])
def test_a_profile_finds_its_own_range_and_its_open_side(error):
    closed = mcap.NoisyProfile(lambda x: -(x**2) / 2, 0, error)
    assert closed.interval(2) == pytest.approx((-2, 2), abs=0.01)
    flat = mcap.NoisyProfile(lambda x: -(np.minimum(x, 0) ** 2) / 2, 0, error)
    assert flat.interval(2) == (pytest.approx(-2, abs=0.15), np.inf)


@pytest.fixture(scope="module")
def posterior():
    priors = {"gamma": stats.norm(0.1, 0.2), "rho": stats.beta(4, 2)}
    return decay(epi.fit_mcmc, priors=priors, particles=30, draws=3_000)


def test_few_particles_still_give_the_exact_posterior(posterior):
    rate, rho = np.meshgrid(*[np.linspace(0.001, 0.999, 400)] * 2)
    mass = np.exp(decay_height(rate, rho)) * stats.norm.pdf(rate, 0.1, 0.2) * rho**3 * (1 - rho)
    assert posterior.converged
    for name, grid in [("gamma", rate), ("rho", rho)]:
        mean = np.average(grid, weights=mass)
        dispersion = np.sqrt(np.average((grid - mean) ** 2, weights=mass))
        error = dispersion / np.sqrt(posterior.diagnostics.loc[name, "effective_size"])
        assert abs(posterior.draws[name].mean() - mean) < 3.5 * error < 0.2 * dispersion
        assert posterior.draws[name].std() == pytest.approx(dispersion, rel=0.1)
        low, high = posterior.intervals(0.8).loc[name]
        assert mass[grid < low].sum() / mass.sum() == pytest.approx(0.1, abs=0.035)
        assert mass[grid > high].sum() / mass.sum() == pytest.approx(0.1, abs=0.035)


def test_arviz_reads_the_draws(posterior):
    draws = posterior.draws.to_xarray()
    assert dict(draws.sizes) == {"chain": 4, "draw": 3_000}
    for column, function in [("r_hat", rhat), ("effective_size", ess)]:
        assert float(function(draws)["rho"]) == pytest.approx(posterior.diagnostics[column]["rho"])


def test_predictions_carry_the_parameters_uncertainty(posterior):
    first = posterior.simulate(runs=1_000, rng=1).iloc[0]
    chance = posterior.draws["rho"] * -np.expm1(-posterior.draws["gamma"])
    assert first.mean() == pytest.approx(100 * chance.mean(), abs=0.5)
    right = 100 * (chance * (1 - chance)).mean() + 1e4 * chance.var()
    assert first.var() == pytest.approx(right, rel=0.15)
    curve = posterior.plot(parameter="gamma").lines[1]
    cut_off = stats.truncnorm(-0.5, np.inf, 0.1, 0.2)
    np.testing.assert_allclose(curve.get_ydata(), cut_off.pdf(curve.get_xdata()))


@pytest.mark.parametrize(
    "law", [stats.norm(1, 2), stats.gamma(2, loc=3), stats.uniform(2, 5), stats.weibull_max(2)]
)
def test_a_prior_keeps_its_mass_on_its_estimation_scale(law):
    prior = Prior("x", law)
    middle = prior.scale.to_estimation(law.ppf(0.3))
    mass = integrate.quad(lambda x: np.exp(prior.log_density(np.array(x))), middle - 25, middle)[0]
    assert mass == pytest.approx(0.3, abs=1e-6)


def test_the_prior_decides_whether_a_plain_symbol_may_be_negative():
    c = sp.Symbol("c")
    flows = {"recovery": (X, None, sp.exp(c) * X)}
    model = epi.CompartmentModel(flows=flows, initial={X: 100}, parameters=[c])
    options = {"fixed": {"rho": 0.5}, "step": 1, "draws": 100, "warmup": 100, "rng": 1}
    fit = epi.fit_mcmc(DECAYED, model, THINNED, priors={"c": stats.norm(0.01, 2)}, **options)
    assert fit.estimates["c"] == pytest.approx(np.log(0.33), abs=0.15)


def test_one_poor_point_does_not_close_a_plateau():
    def logliks(x):
        return -(np.minimum(x, 0) ** 2) / 2 - 3 * np.isclose(x, 2.8)

    assert mcap.NoisyProfile(logliks, 0, 1).interval(2)[1] == np.inf


def test_a_start_with_a_fraction_of_a_case_is_no_convergence():
    options = {"fixed": {"N": 763, "rho": 0.95, "k": 20}, "step": 0.25, "initial_time": -2}
    rough = epi.fit_laplace(FLU, epi.sir(), IN_BED, start=GUESS | {"I0": 1}, **options)
    options["fixed"]["gamma"] = 0.5
    fit = epi.fit_iterated_filtering(FLU, epi.sir(), IN_BED, start=rough, rng=1, **options)
    priors = {"beta": stats.uniform(1, 2), "I0": stats.uniform(0.1, 0.2)}
    options |= {"particles": 32, "draws": 10, "warmup": 0, "rng": 1}
    drawn = epi.fit_mcmc(FLU, epi.sir(), IN_BED, priors=priors, **options)
    for found in (rough, fit, drawn):
        assert not found.converged
        assert "of a person" in found.message


def test_medians_that_lie_between_two_modes_are_reported():
    c = sp.Symbol("c", real=True)  # only c near 1 or −1 lets anyone recover
    rate = sp.Piecewise((X / 3, abs(c) > 0.9), (0, True))
    model = epi.CompartmentModel(
        flows={"recovery": (X, None, rate)}, initial={X: 100}, parameters=[c]
    )
    options = {"fixed": {"rho": 0.5}, "step": 1, "draws": 10, "warmup": 0, "chains": 2, "rng": 1}
    with pytest.warns(UserWarning, match="the medians do not allow the data"):
        fit = epi.fit_mcmc(DECAYED, model, THINNED, priors={"c": stats.uniform(-1, 2)}, **options)
    assert not fit.converged
    assert "the medians do not allow the data" in fit.message
    assert sorted(np.sign(fit.draws["c"].groupby("chain").mean())) == [-1, 1]


def test_laplace_warns_of_small_counts():
    cases = pd.DataFrame({"time": range(1, 13), "cases": [1, 0, 0, 2, 1, 0] * 2})
    known = {"iota": 1, "delta": 50, "N": 1e4, "I0": 1, "rho": 0.5, "k": 50}
    with pytest.warns(UserWarning, match="below 5"):
        epi.fit_laplace(
            cases, epi.Renewal(kernel=[1], imports=True), COUNTED, start={"beta": 0.5}, fixed=known
        )


def test_short_chains_say_that_they_have_not_mixed():
    priors = {"gamma": stats.expon(), "rho": stats.uniform()}
    for chains in (1, 2):
        fit = decay(epi.fit_mcmc, priors=priors, draws=21, warmup=0, chains=chains)
        assert not fit.converged
        assert "not mixed" in repr(fit)
        assert fit.diagnostics.notna().all(axis=None)


def test_threads_change_no_fit(monkeypatch):
    results, priors = [], {"gamma": stats.expon(), "rho": stats.uniform()}
    for threads in (1, 3):
        monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", threads)
        fit = decay(epi.fit_iterated_filtering, start={"gamma": 1, "rho": 0.5}, iterations=4)
        chains = decay(epi.fit_mcmc, priors=priors, draws=20, warmup=20)
        tables = fit.details["traces"], fit.profile("rho", [0.4]), chains.draws
        results.append([table.to_numpy().tolist() for table in tables])
    assert results[0] == results[1]


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"priors": {"gamma": 1}}, TypeError, "prior of gamma"),
        ({"priors": {"gamma": stats.poisson(1)}}, TypeError, "continuous"),
        ({"priors": {"gamma": stats.gamma}}, TypeError, "continuous"),
        ({"priors": {"gamma": stats.norm(0, -1)}}, TypeError, "valid"),
        ({"priors": {"gamma": stats.uniform(-2, 1)}}, ValueError, "some probability"),
        ({"priors": {"rho": stats.uniform()}}, ValueError, "both priors and fixed"),
        ({"priors": {}}, ValueError, "gamma, in priors or in fixed"),
        ({"start": {"gamma": 7}}, ValueError, "start of gamma"),
        ({"start": {"gama": 1}}, ValueError, "did you mean"),
        ({"particles": 10**6, "draws": 10**5}, ValueError, "limit"),
    ],
)
def test_bad_priors_and_starts_are_named(options, error, words):
    usual = {"priors": {"gamma": stats.uniform(0, 2)}, "fixed": {"X0": 100, "rho": 0.5}}
    with pytest.raises(error, match=words):
        decay(epi.fit_mcmc, **usual | options)


COUNTED = epi.Reports(of="incidence", noise="negative_binomial")
TOWN = {"N": 1e5, "I0": 300, "rho": 0.5, "k": 50}
MODELS = [
    (epi.seir(births=True), {"beta": 4, "sigma": 2, "gamma": 1, "mu": 0.05, "S0": 5e4}, 0.25),
    (epi.Renewal(kernel=[1, 2, 1], step=0.5), {"beta": 1.4, "delta": 100}, None),
    (epi.Renewal(kernel=[1], births=True), {"beta": 5, "delta": 200, "b": 400, "S0": 2e4}, None),
]


def outbreak(model, values, step, rows=15):
    options = {"times": range(1, rows + 1), "rng": 1} | ({"step": step} if step else {})
    path = model.simulate(values | {"N": 1e5, "I0": 300}, **options).loc[0]
    return COUNTED.sample(COUNTED.true_counts(path), TOWN, rng=1).reset_index()


def laplace_of(cases, model, values, step):
    options = {"fixed": values | TOWN, "season": season("constant", 6), "step": step}
    return LaplaceLikelihood(
        StateSpaceModel(CaseSeries(cases), model, COUNTED, stochastic=True, **options)
    )


@pytest.mark.parametrize(("model", "values", "step"), MODELS)
def test_laplace_nears_the_filter_when_counts_are_large(model, values, step):
    cases = outbreak(model, values, step)
    cases.loc[4, "cases"] = None
    options = {"parameters": values | TOWN, "step": step, "replicates": 4, "rng": 1}
    exact = epi.particle_filter(cases, model, COUNTED, **options)
    smoother = laplace_of(cases, model, values, step)
    assert smoother.logliks(np.empty(0)).sum() == pytest.approx(exact.log_likelihood, abs=0.25)
    assert smoother.mode[-1, -1] == pytest.approx(exact.states["count"].iloc[-1], rel=0.02)


@pytest.mark.parametrize(("model", "values", "step"), MODELS)
def test_laplaces_moments_are_those_of_the_simulator(model, values, step):
    smoother = laplace_of(outbreak(model, values, step, 2), model, values, step)
    table = smoother.ssm.parameter_table(np.empty(0))
    start = np.append(smoother.ssm.initial_states(table)[0] + 0.0, 0)

    def carried(state):
        state, (slopes, covariance) = state.copy(), np.zeros((2, len(state), len(state)))
        kalman.predict(smoother._model(table), 0, state, slopes, covariance, smoother._work.step)
        return state, slopes, covariance

    options = {"times": [1], "runs": 40_000, "rng": 2} | ({"step": step} if step else {})
    runs = model.simulate(values | {"N": 1e5, "I0": 300}, **options)[["S", "infection"]]
    mean, _, covariance = carried(start)
    np.testing.assert_allclose(mean[[0, -1]], runs.mean(), rtol=2e-3)
    np.testing.assert_allclose(covariance[np.ix_([0, -1], [0, -1])], runs.cov(), rtol=0.04)
    inside, nudges = start + 50, 1e-2 * np.eye(len(start))
    numerical = [(carried(inside + x)[0] - carried(inside - x)[0]) / 2e-2 for x in nudges]
    np.testing.assert_allclose(carried(inside)[1], np.transpose(numerical), atol=1e-6)


def test_laplace_is_close_on_influenza_and_refuses_walls():
    fit = epi.fit_laplace(FLU, epi.sir(), IN_BED, start=GUESS, **SCHOOL)
    assert fit.converged
    assert fit.estimates.tolist() == pytest.approx([1.88, 0.51], rel=0.03)
    assert fit.log_likelihood == pytest.approx(-60.5, abs=0.5)
    with pytest.raises(ValueError, match="Poisson or negative-binomial"):
        epi.fit_laplace(DECAYED, DECAY, THINNED, start={"gamma": 1, "rho": 0.5}, fixed={"X0": 99})


def test_all_three_recover_a_renewal_model_and_agree():
    model, truth, _ = MODELS[1]
    data = outbreak(model, truth, None, 25), model, COUNTED
    known = {"fixed": {"N": 1e5, "I0": 300, "k": 50, "delta": 100}}
    quick = epi.fit_laplace(*data, start={"beta": 1.6, "rho": 0.3}, **known)
    priors = {"beta": stats.uniform(1, 2), "rho": stats.uniform()}
    chains = epi.fit_mcmc(
        *data, priors=priors, start=quick, draws=400, warmup=60, particles=100, rng=1, **known
    )
    best = epi.fit_iterated_filtering(
        *data, start={"beta": 1.6, "rho": 0.3}, particles=500, rng=1, **known
    )
    bounds = quick.intervals()
    assert ((bounds["lower"] < [1.4, 0.5]) & (bounds["upper"] > [1.4, 0.5])).all()
    width = bounds["upper"] - bounds["lower"]
    for fit in (chains, best):
        assert (abs(fit.estimates - quick.estimates) < 0.15 * width).all()
        assert fit.simulate(runs=2, rng=1).shape == (25, 2)
        assert list(fit.fitted_values()) == ["cases", "fitted", "S", "I"]
    assert ((chains.intervals() - bounds).abs().max(axis=1) < 0.2 * width).all()
    assert chains.transmission().iloc[0, 1:].tolist() == chains.intervals().loc["beta"].tolist()


def test_a_random_search_does_not_hang_on_the_last_digits_of_its_starting_fit():
    given = FLU, epi.sir(), IN_BED
    firsts = [epi.fit_laplace(*given, start={"beta": x, "gamma": 0.4}, **SCHOOL) for x in (1.5, 2)]
    assert not firsts[0].estimates.equals(firsts[1].estimates)
    options = {"particles": 100, "iterations": 4, "rng": 1} | SCHOOL
    one, other = (epi.fit_iterated_filtering(*given, start=fit, **options) for fit in firsts)
    assert one.estimates.equals(other.estimates)
