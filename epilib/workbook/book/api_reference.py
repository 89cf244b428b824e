"""The source from which Sphinx makes the API reference out of the docstrings."""

import inspect
from collections.abc import Iterator
from importlib import import_module

import epilib

# Each page's title, and the folders whose public names it has.
PAGES = {
    "api-outbreaks": ("Outbreaks and distributions", ["outbreaks", "probability"]),
    "api-dynamics": ("Models that run in time", ["dynamics"]),
    "api-data": ("Data", ["datasets"]),
    "api-fits": ("Fits", ["inference"]),
    "api-lessons": ("Figures, widgets and marking", ["plotting", "workbook", "marking"]),
}
# The classes that public calls return, and their modules.
RESULTS = {
    "CaseFit": "inference.state_space.results.case_fit",
    "ClusterFit": "inference.outbreak_data.clusters",
    "Equilibrium": "dynamics.compartments.equilibria",
    "Explorer": "workbook.widgets",
    "ExtinctionTime": "dynamics.birth_death.extinction_time",
    "Filtered": "inference.filtering.particle_filter",
    "IteratedFit": "inference.filtering.iterated_filtering",
    "JointDistribution": "probability.joint_distribution",
    "Outbreak": "outbreaks.final_size.sellke",
    "OutbreakFit": "inference.outbreak_data.goodness_of_fit",
    "Posterior": "inference.mcmc.posterior",
    "StatesFit": "inference.observed_states.fitting",
    "Study": "inference.study.study",
    "TransitionMatrix": "probability.transition_matrix",
    "Verdict": "workbook.marking.comparisons",
}


def page_of(name: str) -> str | None:
    """Return the page that describes a public name."""
    folder = epilib._HOMES.get(name, "").partition(".")[0]
    return next((page for page, (_, folders) in PAGES.items() if folder in folders), None)


def _entry(module: str, name: str) -> str:
    thing = getattr(import_module(module), name)
    head = f".. currentmodule:: {module}\n\n"
    if inspect.ismodule(thing):
        inside = "".join(_entry(thing.__name__, each) for each in thing.__all__)
        return f".. automodule:: {thing.__name__}\n\n{inside}"
    if inspect.isclass(thing):
        # What comes from a public class is described there, once.
        bases = [x.__name__ for x in thing.__mro__[1:] if x.__name__ in epilib.__all__]
        options = ["members:", "member-order: bysource", *["show-inheritance:"] * bool(bases)]
        options += [f"inherited-members: {', '.join(['tuple', *bases])}"]
        return f"{head}.. autoclass:: {name}\n" + "".join(f"   :{x}\n" for x in options) + "\n"
    return f"{head}.. autofunction:: {name}\n\n"


def sources() -> Iterator[tuple[str, str]]:
    """Yield the name and the reStructuredText of each page."""
    for page, (title, _) in PAGES.items():
        entries = (_entry("epilib", name) for name in epilib.__all__ if page_of(name) == page)
        yield page, f"{title}\n{'=' * len(title)}\n\n{''.join(entries)}"
    entries = (_entry(f"epilib.{module}", name) for name, module in RESULTS.items())
    preface = "What the models and the fits return. These classes are not imported by name."
    yield "api-results", f"Results\n=======\n\n{preface}\n\n{''.join(entries)}"
