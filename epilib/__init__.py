"""Stochastic epidemic models: derived in SymPy, computed to full accuracy.

Examples
--------
>>> import epilib as epi
>>> size = epi.StandardSIR(susceptibles=200, contact_rate=2).final_size()
>>> round(size.sf(100), 4)
0.488
"""

from importlib import import_module as _import_module

from epilib.foundations import interrupts as _interrupts

__version__ = "0.1.0"

# Each name is imported on first use, so that `import epilib` costs nothing.
_HOMES = {
    "Distribution": "foundations.distribution",
    "Period": "outbreaks.periods",
    "Constant": "outbreaks.period_families",
    "Exponential": "outbreaks.period_families",
    "Gamma": "outbreaks.period_families",
    "LogNormal": "outbreaks.period_families",
    "Uniform": "outbreaks.period_families",
    "Weibull": "outbreaks.period_families",
    "StandardSIR": "outbreaks.standard_sir",
    "ChainBinomial": "outbreaks.chain_binomial",
    "Enko": "outbreaks.chain_families",
    "Greenwood": "outbreaks.chain_families",
    "ReedFrost": "outbreaks.chain_families",
    "CompartmentModel": "dynamics.compartments",
    "seir": "dynamics.ready_made",
    "sir": "dynamics.ready_made",
    "sis": "dynamics.ready_made",
    "Renewal": "dynamics.renewal",
    "SIS": "dynamics.sis",
    "Kuramoto": "dynamics.kuramoto",
    "datasets": "datasets",
    "read_cases": "datasets.reader",
    "to_fortnights": "datasets.fortnights",
    "Fit": "inference.fit",
    "fit_chains": "inference.outbreak_fits",
    "fit_final_sizes": "inference.outbreak_fits",
    "Reports": "inference.reports",
    "fit_trajectory": "inference.trajectory",
    "fit_tsir": "inference.tsir",
    "fit_gradients": "inference.gradients",
    "fit_profiling": "inference.profiling",
    "fit_spectrum": "inference.spectra",
    "particle_filter": "inference.filtering",
    "fit_iterated_filtering": "inference.iterated",
    "fit_mcmc": "inference.mcmc",
    "fit_laplace": "inference.laplace",
    "simulation_study": "inference.study",
    "subplots": "workbook.figures",
    "Choice": "workbook.widgets",
    "Slider": "workbook.widgets",
    "explore": "workbook.widgets",
    "check": "workbook.exercises",
    "Assignment": "workbook.coursework.assignment",
}

__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'epilib' has no attribute {name!r}")
    with _interrupts.interrupts_held:
        home = _import_module(f"epilib.{_HOMES[name]}")
        _interrupts.hold_interrupts_while_compiling()
    value = globals()[name] = home if name == _HOMES[name] else getattr(home, name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
