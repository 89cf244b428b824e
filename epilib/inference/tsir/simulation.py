"""Running the time-series SIR model forwards."""

from typing import NamedTuple

import numpy as np

from epilib.foundations import variates
from epilib.foundations.compiling import njit

PROCESSES = ("negative_binomial", "poisson", "deterministic")


@njit(cache=True)
def _reported(cases: np.ndarray, rates: np.ndarray, key: variates.Stream) -> np.ndarray:
    """Draw binomial reports; those of NumPy, for one seed, differ between its releases."""
    reports = np.empty(cases.shape, np.int64)
    for run in range(len(cases)):
        stream = variates.stream_of(key, run)
        for t, rate in enumerate(rates):
            sure = np.floor(rate)  # migration can make a rate exceed 1
            some, stream = variates.binomial(stream, cases[run, t], rate - sure)
            reports[run, t] = sure * cases[run, t] + some
    return reports


class Process(NamedTuple):
    """A fitted model: β / N for each step, α, and the reconstruction at each time."""

    contacts: np.ndarray
    alpha: float
    births: np.ndarray
    susceptibles: np.ndarray
    infectives: np.ndarray
    reporting: np.ndarray

    def _next(
        self, kind: str, t: int, state: tuple[np.ndarray, np.ndarray], rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        susceptibles, infectives = state
        power = np.power(infectives, self.alpha, where=infectives > 0, out=0 * infectives)
        new = np.minimum(self.contacts[t - 1] * susceptibles * power, 1e15)
        available = susceptibles + self.births[t]
        if kind == "negative_binomial":  # of size I: each case has a geometric number of its own
            new *= rng.gamma(infectives) / np.maximum(infectives, 1)
        if kind == "deterministic":
            new = np.minimum(new, available)
        else:
            new = np.minimum(rng.poisson(new), available // 1)
        return available - new, new

    def simulate(self, kind: str, runs: int, restart: bool, rng: np.random.Generator) -> np.ndarray:
        """Return reports, runs × times, from the reconstructed state when cases first appear."""
        random = kind != "deterministic"
        seeds = np.rint(self.infectives) if random else self.infectives
        susceptibles, infectives = np.full(runs, self.susceptibles[0]), np.full(runs, seeds[0])
        cases = np.empty((runs, len(seeds)))
        first = (seeds > 0).argmax()
        for t, seed in enumerate(seeds):
            if t:
                susceptibles, infectives = self._next(kind, t, (susceptibles, infectives), rng)
            if seed and (restart or t == first):
                faded = infectives < 1
                susceptibles[faded], infectives[faded] = self.susceptibles[t], seed
            cases[:, t] = infectives
        if not random:
            return cases * self.reporting
        return _reported(cases, self.reporting, variates.key(rng))
