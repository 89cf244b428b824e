"""Speed of the simulators and the ODE solver, beside SciPy, NumPy, rebop and kuramoto.

The last two are measured if they are installed.
"""

import importlib.util
import os
import resource
import subprocess
import sys
import tempfile
from functools import partial

import numpy as np
import sympy as sp
from scipy import integrate
from timing import seconds, side_by_side

import epilib as epi

OUTBREAK = {"beta": 2, "gamma": 1, "N": 10**7, "I0": 10}
ENDEMIC = {"beta": 2, "gamma": 1, "N": 1000, "I0": 500}
SIS = epi.SIS(population=1000, infection_rate=2, recovery_rate=1)


def linked_towns(count):
    """Return an SEIRS model of towns in a ring, each of which also infects the next."""
    beta, sigma, gamma, omega = parameters = sp.symbols("beta sigma gamma omega")
    towns = [sp.symbols(f"S{i} E{i} I{i} R{i}") for i in range(count)]
    flows, initial = {}, {}
    for n, (s, e, i, r) in enumerate(towns):
        initial |= {s: 50_000, e: 500, i: 500, r: 49_000}
        flows[f"infection {n}"] = s, e, beta * s * i
        flows[f"import {n}"] = s, e, beta * s * towns[n - 1][2] / 10
        flows[f"onset {n}"] = e, i, sigma * e
        flows[f"recovery {n}"] = i, r, gamma * i
        flows[f"waning {n}"] = r, s, omega * r
    return epi.CompartmentModel(flows=flows, initial=initial, parameters=parameters)


def rebop_runs(model, values, duration):
    """Return rebop's dense and sparse runs, with the mass-action rates that it is fastest at."""
    import rebop

    peer, numbers = rebop.Gillespie(), {p: values[p.name] for p in model.parameters}
    for source, target, rate in model.flows.values():
        for term in sp.Add.make_args(sp.expand(rate.subs(numbers))):
            constant, product = term.as_coeff_Mul()
            reactants = [x.name for x in product.free_symbols]
            products = [name for name in reactants if name != str(source)]
            peer.add_reaction(float(constant), reactants, products + [str(target)] * bool(target))
    start = {x.name: int(size.subs(numbers)) for x, size in model.initial.items()}
    return [partial(peer.run, start, duration, 100, rng=1, sparse=form) for form in (False, True)]


def gillespie():
    """Time one run, and so one thread, of about ten million events."""
    measles = {"beta": 3, "sigma": 1, "gamma": 1, "mu": 0.02}
    measles |= {"N": 10**5, "S0": 33_000, "I0": 1000}
    towns = {"beta": 2e-5, "sigma": 1, "gamma": 1, "omega": 0.02}
    cases = {
        "`SIS.simulate`": (epi.sis(), ENDEMIC, 10_000),
        "`sis().simulate`": (epi.sis(), ENDEMIC, 10_000),
        "`sir().simulate`": (epi.sir(), OUTBREAK, 50),
        "`seir().simulate`": (epi.seir(), OUTBREAK | {"N": 4 * 10**6, "sigma": 1}, 100),
        "`seir(births=True).simulate`": (epi.seir(births=True), measles, 1_300),
        "SEIRS in 2 towns": (linked_towns(2), towns, 1_200),
        "SEIRS in 4 towns": (linked_towns(4), towns, 600),
        "SEIRS in 12 towns": (linked_towns(12), towns, 200),
    }
    print("| Call | Flows | rebop | epilib | Ratio |\n|:--|--:|--:|--:|--:|")
    for name, (model, values, duration) in cases.items():
        times = np.linspace(0, duration, 101)
        ours = partial(model.simulate, values, times=times, rng=1)
        events, row = ours()[list(model.flows)].iloc[-1].sum(), f"| {name} | {len(model.flows)} |"
        if name == "`SIS.simulate`":
            ours = partial(SIS.simulate, infectives=500, times=times, rng=1)
        if importlib.util.find_spec("rebop"):
            brief = [seconds(run, repeats=3) for run in rebop_runs(model, values, duration / 3)]
            rival = rebop_runs(model, values, duration)[np.argmin(brief)]
            slow, fast = (1e9 * s / events for s in side_by_side(rival, ours))
            print(row, f"{slow:.0f} ns | {fast:.1f} ns | {slow / fast:.1f}× |", flush=True)
        else:
            print(row, f"| {1e9 * seconds(ours, repeats=5) / events:.1f} ns | |")
    long = np.linspace(0, 10_000, 101)
    season = {"amplitude": 0.2, "period": 10, "peak": 0}
    thinned = partial(epi.sis(seasonal=True).simulate, ENDEMIC | season, times=long, rng=1)
    events = thinned()[["infection", "recovery"]].iloc[-1].sum()
    print(f"\nThinning a seasonal rate: {1e9 * seconds(thinned, repeats=3) / events:.0f} ns.")
    one, many = side_by_side(
        partial(SIS.simulate, infectives=500, times=[64_000], rng=1),
        partial(SIS.simulate, infectives=500, times=[1_000], runs=64, rng=1),
    )
    print(f"The same events as 64 runs: {one / many:.1f}× as fast.")
    print(f"Peak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MB.\n")


def odes():
    """Time SIR against the quickest of SciPy's methods, each tuned to no better accuracy."""
    values, times = {"beta": 2, "gamma": 1, "N": 10**5, "I0": 10}, np.linspace(0, 30, 101)

    def slope(_, y):
        infection = 2 * y[0] * y[1] / 1e5
        return [-infection, infection - y[1], y[1]]

    def theirs(method, tolerance):
        options = {"rtol": tolerance, "atol": tolerance / 100}
        return integrate.solve_ivp(slope, (0, 30), [99_990, 10, 0], method, times, **options).y.T

    def error(path):
        return abs(np.asarray(path)[1:, :3] / truth[1:] - 1).max()

    truth = theirs("DOP853", 2.3e-14)
    print("| Tolerance | Error | SciPy's best | Its error | Its time | epilib | Ratio |")
    print("|--:|--:|:--|--:|--:|--:|--:|")
    for tolerance in (1e-6, 1e-10):
        ours = partial(epi.sir().solve, values, times=times, tolerance=tolerance)
        rivals = []
        for method in ("RK45", "DOP853", "LSODA"):
            # The tightest tolerance that still leaves SciPy no more accurate than epilib.
            trials = (partial(theirs, method, x) for x in np.geomspace(1e-12, 1e-2, 41))
            rivals.append(next(trial for trial in trials if error(trial()) >= error(ours())))
        rival = min(rivals, key=lambda trial: seconds(trial, repeats=15))
        slow, fast = side_by_side(rival, ours, rounds=21, repeats=21)
        print(
            f"| {tolerance:.0e} | {error(ours()):.0e} | {rival.args[0]} | {error(rival()):.0e} "
            f"| {1e3 * slow:.2g} ms | {1e6 * fast:.0f} µs | {slow / fast:.0f}× |"
        )
    measles = {"beta": 1250, "gamma": 73, "mu": 0.02, "amplitude": 0.08, "period": 1, "peak": 0}
    measles |= {"N": 5e6, "S0": 1.6e5, "I0": 500}
    years = np.linspace(0, 100, 2601)
    for name, model, more in [("SIR", epi.sir, {}), ("SEIR, σ = 1e9", epi.seir, {"sigma": 1e9})]:
        solve = partial(model(births=True, seasonal=True).solve, measles | more, times=years)
        print(f"\nA century of measles, {name}: {seconds(solve, repeats=3):.2g} s.")


def numpy_loop(count, steps):
    """Take Euler steps of Kuramoto's model, with one sine and one cosine for each oscillator."""
    rng = np.random.default_rng(1)
    omega, theta, orders = rng.standard_cauchy(count), rng.uniform(0, 2 * np.pi, count), []
    for _ in range(steps):
        cosines, sines = np.cos(theta), np.sin(theta)
        x, y = cosines.mean(), sines.mean()
        theta += 0.01 * (omega + 5 * (y * cosines - x * sines))
        orders.append(np.hypot(x, y))
    return orders


def oscillators():
    """Time K = 5 and γ = 1 to t = 2, in steps of 0.01."""
    rivals = {10_000: ("a NumPy loop", partial(numpy_loop, 10_000, 200))}
    if importlib.util.find_spec("kuramoto"):
        from kuramoto import Kuramoto

        # Its adaptive steps follow the fastest oscillator, so quantiles are kind to it.
        omega = np.tan(np.pi * ((np.arange(300) + 0.5) / 300 - 0.5))
        peer = Kuramoto(coupling=5, dt=0.01, T=2, natfreqs=omega)
        rivals[300] = ("kuramoto", partial(peer.run, adj_mat=1 - np.eye(300)))
    print("\n| N | Rival | Its time | epilib | Ratio |\n|--:|:--|--:|--:|--:|")
    for count, (name, rival) in rivals.items():
        model = epi.Kuramoto(oscillators=count, coupling=5, frequencies="quantiles")
        slow, fast = side_by_side(rival, partial(model.simulate, duration=2, rng=1), rounds=3)
        print(f"| {count:,} | {name} | {slow:.2g} s | {1e3 * fast:.2g} ms | {slow / fast:,.1f}× |")


def exact_laws():
    """Time the exact SIS laws, each from a new model."""

    def cost(size, ratio, method, **arguments):
        model = epi.SIS(population=size, infection_rate=ratio, recovery_rate=1)
        return seconds(partial(getattr(model, method), **arguments))

    cost(9, 2, "state", time=1e3)
    print("\n| N | Mean time | Quasi-stationary law | `state(time=100)` |\n|--:|--:|--:|--:|")
    for size in (10**4, 10**5, 10**6):
        ratios = (0.5, 1, 1.75)
        columns = [
            [cost(size, ratio, "log_mean_extinction_time") for ratio in ratios],
            [cost(size, ratio, "quasi_stationary") for ratio in ratios],
            [cost(size, r, "state", time=100, infectives=n) for r in ratios for n in (1, size)],
        ]
        print(f"| {size:,} |", *(f"{min(x):.2g} to {max(x):.2g} s |" for x in columns), flush=True)


def first_calls():
    """Time the import and the first call in a new process, with a cold and a warm compile cache."""
    values = "{'beta': 2, 'gamma': 1, 'N': 99, 'I0': 1}, times=[9]"
    calls = {
        "solve": f"sir().solve({values})",
        "simulate": f"sir().simulate({values})",
        "SIS.state": "SIS(population=9, infection_rate=2, recovery_rate=1).state(time=1)",
    }
    print()
    for name, call in calls.items():
        with tempfile.TemporaryDirectory() as cache:
            command = [sys.executable, "-c", f"import epilib; epilib.{call}"]
            run = partial(
                subprocess.check_call, command, env=os.environ | {"NUMBA_CACHE_DIR": cache}
            )
            print(f"First `{name}`: {seconds(run):.0f} s cold, {seconds(run):.1f} s warm.")


if __name__ == "__main__":
    os.environ["EPILIB_PROGRESS"] = "0"
    gillespie()
    odes()
    oscillators()
    first_calls()
    exact_laws()
