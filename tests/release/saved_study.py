"""The design of the study in tests/data/release. Any edit to it makes that file another study's."""

import dataclasses
from functools import partial

from scipy import stats

import epilib as epi

MODEL = epi.sir()
REPORTS = epi.Reports(of="incidence", noise="poisson")
FAMILY = epi.ReedFrost(susceptibles=3, p=0.2)
KNOWN = {"gamma": 1, "N": 2_000, "I0": 10}
PRIOR = stats.beta(2, 2)


def outbreak(beta, rng):
    path = MODEL.solve(KNOWN | {"beta": beta}, times=range(1, 13))
    return REPORTS.sample(REPORTS.true_counts(path), {"rho": 0.5}, rng=rng)


def households(rng):
    return FAMILY.simulate_final_sizes(runs=30, rng=rng)


def through(function, cases, rng):
    return function(cases, MODEL, REPORTS, start={"beta": 1.7}, fixed=KNOWN | {"rho": 0.5})


@dataclasses.dataclass
class PosteriorMean:
    susceptibles: int

    def __call__(self, sizes, rng):
        fit = epi.fit_final_sizes(sizes, epi.ReedFrost, susceptibles=self.susceptibles)
        return {"p": fit.posterior(PRIOR).mean()}


class Refusal:
    def __call__(self, sizes, rng):
        if sizes[0]:
            raise ValueError("the first household had a case")
        return {"p": 0.25}


SCENARIOS = {"outbreak": (partial(outbreak, 2), {"beta": 2}), "colds": (households, {"p": 0.2})}
METHODS = {
    "trajectory": {"outbreak": partial(through, epi.fit_trajectory)},
    "posterior": {"colds": PosteriorMean(3)},
    "refusal": {"colds": Refusal()},
}
