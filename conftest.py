"""Settings shared by the tests, the docstring examples and nbval."""

import gc
import os
import re
import signal

import matplotlib
import pytest
import sympy
from hypothesis import HealthCheck, settings

import epilib
from epilib.datasets import us_cities
from epilib.workbook import needs_us_table
from epilib.workbook.checking import make_outputs_repeatable

make_outputs_repeatable()
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the workers, which fill the cores
gc.set_threshold(20_000)  # with so many libraries loaded, each full collection is slow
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


def pytest_collection_modifyitems(items):
    """Start with the longest files, and skip what needs the US table: tests download nothing."""
    items.sort(
        key=lambda item: not re.match(r"tests/workbook/course/test_grading|notebooks", item.nodeid)
    )
    if us_cities.place().exists():
        return
    reason = "needs dalziel.rda: call epi.datasets.us_measles() once, or set EPILIB_DATA"
    notebooks = {item.path for item in items if item.path.suffix == ".ipynb"}
    needy = set(filter(needs_us_table, notebooks))
    for item in items:
        if item.path in needy or re.search(r"us_measles|real_boston", item.nodeid):
            item.add_marker(pytest.mark.skip(reason=reason))


@pytest.fixture
def interruptible():
    """Undo the order to ignore interrupts that a process started in the background inherits."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(autouse=True)
def _examples_see_the_usual_names_and_figures_are_closed(doctest_namespace):
    from matplotlib import pyplot

    doctest_namespace.update(epi=epilib, sp=sympy)
    yield
    pyplot.close("all")
