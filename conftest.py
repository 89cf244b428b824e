"""Settings shared by the tests, the docstring examples and nbval."""

import matplotlib
import pytest
import sympy
from hypothesis import HealthCheck, settings

import epilib
from epilib.workbook.cli import make_outputs_repeatable

make_outputs_repeatable()
matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _examples_see_the_usual_names_and_figures_are_closed(doctest_namespace):
    from matplotlib import pyplot

    doctest_namespace.update(epi=epilib, sp=sympy)
    yield
    pyplot.close("all")
