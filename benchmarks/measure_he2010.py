"""The log-likelihoods of He et al.'s model, and what IF2 makes of a perturbed start."""

import os

import he2010

import epilib as epi

FACTORS = {"R0": 0.8, "amplitude": 0.7, "sigma": 1.3, "gamma": 0.8, "iota": 2, "cohort": 0.7}
FACTORS |= {"sigma_se": 1.7, "rho": 1.15, "psi": 1.5, "S_0": 1.1, "E_0": 2, "I_0": 2}


def main():
    """Print a row for each town."""
    os.environ["EPILIB_PROGRESS"] = "0"
    for town in ("London", "Hastings"):
        (cases, covariates), paper = he2010.data(town), he2010.estimates(town)
        start = {name: factor * paper[name] for name, factor in FACTORS.items()}
        fixed = {name: x for name, x in paper.items() if name not in start} | covariates
        options = {
            "start": start,
            "fixed": fixed,
            "particles": 2_000,
            "iterations": 40,
            "starts": 1,
        }
        fit = epi.fit_iterated_filtering(
            cases, he2010.MODEL, he2010.REPORTS, **options, **he2010.CLOCK, rng=1
        )
        points = [{}, start, fit.estimates.to_dict()]
        results = [
            he2010.filter_at(town, x, replicates=10 - 8 * (x is start), rng=1) for x in points
        ]
        cells = [f"{x.log_likelihood:.1f} ± {x.standard_error:.1f}" for x in results]
        benchmark = epi.fit_autoregression(cases).log_likelihood
        print(f"| {town} | {' | '.join(cells)} | {benchmark:.1f} |")
        print(fit, flush=True)


if __name__ == "__main__":
    main()
