"""Stochastic epidemic models: derived in SymPy, computed to full accuracy.

Examples
--------
>>> import epilib as epi
>>> size = epi.StandardSIR(susceptibles=200, contact_rate=2).final_size()
>>> round(size.sf(100), 4)
0.488
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from epilib.foundations import interrupts as _interrupts

__version__ = "0.1.0"

# Each name is imported on first use, so that `import epilib` costs nothing.
_HOMES = {
    "Distribution": "probability.distribution",
    "Period": "outbreaks.periods.period",
    "Constant": "outbreaks.periods.families",
    "Exponential": "outbreaks.periods.families",
    "Gamma": "outbreaks.periods.families",
    "LogNormal": "outbreaks.periods.families",
    "Uniform": "outbreaks.periods.families",
    "Weibull": "outbreaks.periods.families",
    "StandardSIR": "outbreaks.final_size.standard_sir",
    "MultitypeSIR": "outbreaks.multitype.model",
    "ChainBinomial": "outbreaks.chain_binomial.model",
    "Enko": "outbreaks.chain_binomial.families",
    "Greenwood": "outbreaks.chain_binomial.families",
    "ReedFrost": "outbreaks.chain_binomial.families",
    "CompartmentModel": "dynamics.compartments.model",
    "seir": "dynamics.compartments.standard_models",
    "sir": "dynamics.compartments.standard_models",
    "sis": "dynamics.compartments.standard_models",
    "Interpolated": "dynamics.compartments.covariates",
    "Renewal": "dynamics.compartments.renewal",
    "SIS": "dynamics.birth_death.sis",
    "Kuramoto": "dynamics.kuramoto.model",
    "datasets": "datasets",
    "read_cases": "datasets.reader",
    "to_fortnights": "datasets.fortnights",
    "Fit": "inference.estimation.fit",
    "fit_chains": "inference.outbreak_data.fitting",
    "fit_final_sizes": "inference.outbreak_data.fitting",
    "fit_cluster_sizes": "inference.outbreak_data.fitting",
    "fit_states": "inference.observed_states.fitting",
    "reproduction_numbers": "inference.reproduction_numbers",
    "Reports": "inference.state_space.observation.reports",
    "fit_trajectory": "inference.matching.trajectory",
    "fit_tsir": "inference.tsir.fitting",
    "fit_gradients": "inference.matching.gradient",
    "fit_profiling": "inference.matching.generalised_profiling",
    "fit_spectrum": "inference.matching.spectral",
    "particle_filter": "inference.filtering.particle_filter",
    "fit_iterated_filtering": "inference.filtering.iterated_filtering",
    "fit_mcmc": "inference.mcmc.fitting",
    "fit_laplace": "inference.filtering.laplace",
    "fit_autoregression": "inference.autoregression",
    "simulation_study": "inference.study.study",
    "subplots": "plotting.figures",
    "diagram": "plotting.diagrams",
    "fan_chart": "plotting.plots",
    "Choice": "workbook.controls",
    "Slider": "workbook.controls",
    "explore": "workbook.widgets",
    "check": "workbook.marking.exercise",
    "Assignment": "workbook.assignments.assignment",
    "marking": "marking",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> _Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'epilib' has no attribute {name!r}")
    with _interrupts.interrupts_held:
        home = _import_module(f"epilib.{_HOMES[name]}")
        _interrupts.hold_interrupts_while_compiling()
    value = globals()[name] = home if name == _HOMES[name] else getattr(home, name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
