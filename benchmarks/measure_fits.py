"""Speed of the fits of case counts, and how their time and memory grow with the rows."""

import os
import tracemalloc
from functools import partial

import numpy as np
from scipy import integrate, optimize, stats
from timing import seconds, side_by_side

import epilib as epi

FLU = epi.datasets.boarding_school_influenza()
KNOWN = {"gamma": 1, "mu": 1 / 1300, "N": 5e6, "S0": 2.5e5, "I0": 500}
REPORTS = epi.Reports(of="incidence", noise="negative_binomial")


def by_scipy():
    """Fit the influenza outbreak with solve_ivp and Nelder-Mead, to about four digits."""
    cases = FLU["cases"].to_numpy()

    def negative_loglik(logs):
        beta, gamma, k = np.exp(logs)

        def slope(_, y):
            infection = beta * y[0] * y[1] / 763
            return [-infection, infection - gamma * y[1]]

        path = integrate.solve_ivp(slope, (0, 14), [762, 1], t_eval=range(1, 15), rtol=1e-6)
        return -stats.nbinom.logpmf(cases, k, k / (k + path.y[1])).sum()

    return np.exp(
        optimize.minimize(negative_loglik, np.log([1.5, 0.4, 10]), method="Nelder-Mead").x
    )


def by_epilib(**options):
    """Fit it from the same start."""
    reports = epi.Reports(of="prevalence", noise="negative_binomial")
    start, fixed = {"beta": 1.5, "gamma": 0.4, "k": 10}, {"N": 763, "I0": 1, "rho": 1}
    return epi.fit_trajectory(
        FLU, epi.sir(), reports, start=start, fixed=fixed, **options
    ).estimates


def measles(years):
    """Simulate reports of seasonal measles."""
    values = KNOWN | {"beta": 500 / 26, "amplitude": 0.15, "period": 26, "peak": 0}
    model, times = epi.sir(births=True, seasonal=True), range(1, 26 * years + 1)
    path = model.simulate(values, times=times, step=0.05, rng=1).loc[0]
    cases = REPORTS.sample(REPORTS.true_counts(path), {"rho": 0.5, "k": 100}, rng=1)
    return epi.read_cases(cases.reset_index().assign(births=5e6 / 1300, population=5e6))


def cost(fit, cases):
    """Return a fit's time, and the peak of what NumPy and Python allocate for it, in MB."""
    tracemalloc.start()
    fit(cases)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return seconds(fit, cases), peak


def cities():
    """Time the default search and a local one on the measles of lessons 19 and 20."""
    series = {"London": (epi.datasets.uk_measles("London").query("'1950' <= time < '1960'"), 20)}
    if "EPILIB_DATA" in os.environ:
        series["Boston"] = epi.datasets.us_measles("Boston").query("1920 <= time < 1941"), 12
    options = {"fixed": {"gamma": 1, "mu": 0}, "season": "spline", "unit": "fortnights"}
    for name, (cases, beta) in series.items():
        first = epi.fit_tsir(cases).fitted_values().iloc[0]
        start = {"beta": beta, "rho": 0.5, "S0": first["susceptibles"], "I0": 2 * first["cases"]}
        given = cases, epi.sir(births="given"), REPORTS
        fit = partial(epi.fit_trajectory, *given, start=start | {"k": 5}, **options)
        fits = fit, partial(fit, starts=1)
        cells = [f"{each().log_likelihood:.1f} | {seconds(each, repeats=3):.2g} s" for each in fits]
        print(f"| {name} | {' | '.join(cells)} |")


def main():
    """Print the tables."""
    os.environ["EPILIB_PROGRESS"] = "0"
    np.testing.assert_allclose(by_epilib(), by_scipy(), 1e-3)
    slow, *fast = side_by_side(by_scipy, by_epilib, partial(by_epilib, starts=1))
    for name, time in zip(("the default search", "one start"), fast, strict=True):
        print(f"| Influenza, {name} | {slow:.2g} s | {1e3 * time:.0f} ms | {slow / time:.0f}× |")
    london = seconds(epi.fit_tsir, epi.datasets.uk_measles(), repeats=21)
    intervals = seconds(lambda: epi.fit_tsir(epi.datasets.uk_measles()).intervals(), repeats=3)
    print(f"London, linear TSIR: {1e3 * london:.2g} ms, with intervals {intervals:.2g} s\n")
    cities()

    model = {"model": epi.sir(births=True), "reports": REPORTS, "season": "sinusoid", "period": 26}
    model |= {"start": {"beta": 19, "amplitude": 0.14, "rho": 0.45}}
    model |= {"fixed": KNOWN | {"k": 100, "peak": 0}}
    fits = {
        "fit_tsir": partial(epi.fit_tsir, period=26),
        "fit_gradients": partial(epi.fit_gradients, gamma=1, period=26),
        "fit_trajectory": partial(epi.fit_trajectory, starts=1, **model),
        "fit_profiling": partial(epi.fit_profiling, penalty=1000, **model),
        "fit_spectrum": partial(epi.fit_spectrum, runs=10, rng=1, **model),
    }
    short, long = measles(8), measles(80)
    for name, fit in fits.items():
        fit(short)
        (time, memory), (more_time, more_memory) = cost(fit, short), cost(fit, long)
        growth = f"{more_time / time:.1f} | {more_memory / memory:.1f}"
        print(f"| `{name}` | {time:.2g} s | {more_time:.2g} s | {growth} |", flush=True)


if __name__ == "__main__":
    main()
