import numpy as np
import pytest

import epilib as epi

X = np.arange(8.0)
Y = np.array([0.015625, 0.3, 0.2, 0.1, 0.05, 0.25, 0.06, 0.024375])
DRAWINGS = {
    "line": lambda ax, y: ax.plot(X, y),
    "log": lambda ax, y: ax.semilogy(X, y**90),
    "bars": lambda ax, y: ax.bar(X, y),
    "sideways bars": lambda ax, y: ax.barh(X, y),
    "histogram": lambda ax, y: ax.hist(X, weights=y, histtype="step"),
    "stairs": lambda ax, y: ax.stairs(y),
    "band": lambda ax, y: ax.fill_between(X, y),
    "dots": lambda ax, y: ax.scatter(X, y),
    "error bars": lambda ax, y: ax.errorbar(X, X, y),
    "rules": lambda ax, y: ax.hlines(y, 0, 1),
    "image": lambda ax, y: ax.imshow(y.reshape(2, 4)),
    "mesh": lambda ax, y: ax.pcolormesh(y.reshape(2, 4)),
}


def summary(draw, y):
    figure, ax = epi.subplots()
    draw(ax, y)
    return repr(figure)


@pytest.mark.parametrize("draw", DRAWINGS.values(), ids=DRAWINGS)
def test_the_text_changes_with_the_data_and_not_with_noise(draw):
    for changed in (Y * 1.01, Y[::-1], np.roll(Y, 1)):
        assert summary(draw, changed) != summary(draw, Y)
    for noise in (1 + 1e-14, 1 - 1e-14):
        assert summary(draw, Y * noise) == summary(draw, Y)


def test_gaps_zeros_and_empty_curves():
    assert "y 1..1" in summary(lambda ax, y: ax.plot(y), [np.nan, 1, np.inf])
    assert "y 0..0" in summary(lambda ax, y: ax.plot(y), [0.0, -0.0])
    assert "nothing" in summary(lambda ax, y: ax.plot(y), [])
