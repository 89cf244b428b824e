"""Every public call, given equal numbers of other types, and given nonsense."""

import contextlib
import inspect
import warnings
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import epilib as epi
from tests.public_calls import CALLS

KINDS = [float, np.float64, Fraction, Decimal, sp.Rational, sp.Float]
KINDS.append(lambda number: np.int32(number) if isinstance(number, int) else np.float32(number))
NONSENSE = [np.nan, "3", 1j, object()]
# NaN marks a gap, and text is a file's name or a chain.
MEANINGFUL = {(name, "nan") for name in ("cases", "births", "population", "generations")}
MEANINGFUL |= {(name, "3") for name in ("cases", "weekly", "chain", "chains")}
EXTREME = [-1, 2.5, np.inf, 1e300, 10**400]


def places(value, path=()):
    """Yield the way to every argument, to every value of a dict, and to the last of a list."""
    if path:
        yield path, value
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from places(inner, (*path, key))
    elif isinstance(value, list):
        yield from places(value[-1], (*path, -1))


def replaced(value, path, new):
    if not path:
        return new
    copy = value.copy()
    copy[path[0]] = replaced(value[path[0]], path[1:], new)
    return copy


def converted(value, kind):
    """Return the arguments with every number turned into an equal one of another type."""
    if isinstance(value, dict):
        return {key: converted(inner, kind) for key, inner in value.items()}
    if isinstance(value, list):
        return [converted(inner, kind) for inner in value]
    return kind(value) if type(value) in (int, float) else value


def numbers_in(result):
    if isinstance(result, epi.Fit):
        return np.append(result.estimates, result.log_likelihood)
    if isinstance(result, epi.Distribution):
        return np.append(result.support, result.probabilities).astype(float)
    if isinstance(result, tuple):
        return np.concatenate([numbers_in(part) for part in result])
    if hasattr(result, "std") and hasattr(result, "dist"):
        return np.array([result.mean(), result.std()])
    if isinstance(result, pd.DataFrame):
        result = result.select_dtypes(exclude="datetime")
    if result is None or isinstance(result, str) or getattr(result, "free_symbols", None):
        return np.zeros(0)
    return np.array(result.tolist() if hasattr(result, "tolist") else result).astype(float).ravel()


def outcome(name, path=(), new=None):
    call, arguments = CALLS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # an absurd fit may well say that it is one
        return numbers_in(call(**(replaced(arguments, path, new) or arguments)))


def test_every_public_call_with_arguments_is_tried():
    # These take no numbers, or are tried on files and answers in their own tests.
    elsewhere = {"datasets", "read_cases", "check", "Assignment", "Choice", "Fit", "Period"}
    elsewhere |= {"plot", "from_density", "from_laplace", "true_counts", "marking"}
    wanted = set(epi.__all__)
    for name in set(epi.__all__) - {"Assignment", "datasets", "marking"}:
        for label, member in inspect.getmembers(getattr(epi, name), inspect.isfunction):
            if label[0] != "_" and len(inspect.signature(member).parameters) > 1:
                wanted.add(member.__qualname__)
    untried = {name for name in wanted - set(CALLS) if name.split(".")[-1] not in elsewhere}
    assert not untried


@pytest.mark.parametrize("name", CALLS)
def test_equal_numbers_give_equal_results(name):
    expected = outcome(name)
    for kind in KINDS:
        found = outcome(name, (), converted(CALLS[name][1], kind))
        assert found == pytest.approx(expected, rel=1e-9, nan_ok=True), kind


@pytest.mark.parametrize("name", CALLS)
def test_nonsense_is_refused_by_name(name):
    for path, _ in places(CALLS[name][1]):
        names = "|".join(str(key).removesuffix("s") for key in path if key != -1)
        for value in NONSENSE:
            if (path[0], str(value)) not in MEANINGFUL:
                with pytest.raises((TypeError, ValueError), match=f"{names}|source of the cases"):
                    outcome(name, path, value)


@pytest.mark.parametrize("name", CALLS)
def test_extremes_are_refused_or_give_numbers(name):
    gaps = np.isnan(outcome(name)).sum()
    for path, _ in places(CALLS[name][1]):
        for value in EXTREME:
            with contextlib.suppress(TypeError, ValueError):
                assert np.isnan(outcome(name, path, value)).sum() <= gaps, (path, value)


def test_text_in_a_substitution_is_never_evaluated(tmp_path):
    shape, trace = sp.Symbol("a"), tmp_path / "ran"
    with pytest.raises(TypeError, match="a must be"):
        epi.Gamma(shape=shape).subs({shape: f"open({str(trace)!r}, 'w').close() or 2"})
    assert not trace.exists()
    assert epi.Gamma(shape=shape).subs([("a", 3)]) == epi.Gamma(shape=sp.Integer(3))


@pytest.mark.parametrize("period", [epi.Gamma(shape=1e300), epi.LogNormal(mu=1e30)], ids=str)
def test_a_period_beyond_quadrature_is_named(period):
    with pytest.raises(ValueError, match=type(period).__name__):
        period.laplace(1)
