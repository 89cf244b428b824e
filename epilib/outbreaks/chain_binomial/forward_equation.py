"""The laws of a chain binomial, by moving probability from state to state.

This is the chain's forward (Chapman-Kolmogorov) equation.

A law is an array over (k, column): k have been infected, and the column stands for the number of
infectives. Column 0 means none, so the outbreak is over. The same steps serve every arithmetic;
`in_doubles` has quicker ones for large chains.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from epilib.foundations.progress import Progress
from epilib.outbreaks.binomial_mixtures import FULL_FLOOR, binomial_mixture

Transition = Callable[[int, np.ndarray], np.ndarray]


def occupied(mass: np.ndarray) -> np.ndarray:
    """Return the positions along the first axis that hold any mass."""
    return np.flatnonzero((mass != 0).reshape(len(mass), -1).any(axis=1))


def binomial(x: int, hit: Any, miss: Any) -> np.ndarray:
    """Return the chances that 0..x of x are hit, in any arithmetic; arrays add trailing axes."""
    hits, misses = [hit * 0 + 1], [miss * 0 + 1]
    for _ in range(x):
        hits.append(hits[-1] * hit)
        misses.append(misses[-1] * miss)
    terms = [hits[j] * misses[x - j] * math.comb(x, j) for j in range(x + 1)]
    if isinstance(hit, np.ndarray | float):
        return np.array(terms, float)
    return np.fromiter(terms, object)


@dataclass
class Chain:
    """A chain binomial in one arithmetic.

    Attributes
    ----------
    start : numpy.ndarray
        The law at generation 0.
    infectives : numpy.ndarray
        The number that each column stands for. Just [0, 1] if only "none or some" matters.
    transition : callable
        From k and the mass in each column but the first: the law of the new cases.
    first_infectives : number
        The mean number of infectives at generation 0.
    """

    start: np.ndarray
    infectives: np.ndarray
    transition: Transition
    first_infectives: Any = None
    dropped: float = 0.0

    def _first_law(self) -> np.ndarray:
        return self.start.copy()

    def _going(self, law: np.ndarray) -> np.ndarray:
        """Return, by k, the mass of the outbreaks that still have infectives."""
        return law[:, 1:].sum(axis=1)

    def _move(self, law: np.ndarray, into: np.ndarray, k: int) -> np.ndarray:
        new = self.transition(k, law[k, 1:])
        columns = law.shape[1]
        if columns == 2:
            into[k, 0] += new[0]
            into[k + 1 :, 1] += new[1:]
        else:  # j new cases lead to row k + j and column j: a diagonal
            into.reshape(-1, *into.shape[2:])[k * columns :: columns + 1][: len(new)] += new
        return new

    def final_size(self) -> np.ndarray:
        """Return the law of k at the end. One pass does, since k rises until the outbreak stops."""
        law = self.start.copy()
        with Progress("final size", len(law)) as progress:
            for k in range(len(law)):
                self._move(law, law, k)
                progress.advance()
        return law[:, 0]

    def _step(self, law: np.ndarray) -> tuple[np.ndarray, Any] | None:
        """Return the next law and its mean number of infectives, unless all outbreaks are over."""
        active = occupied(law[:, 1:])
        if not active.size:
            return None
        following, cases = law * 0, self.start[0, 0] * 0
        for k in active:
            new = self._move(law, following, int(k))
            cases = cases + np.arange(len(new)).astype(new.dtype) @ new
        return following, cases

    def history(self, last: int) -> Iterator[tuple[np.ndarray, Any]]:
        """Yield, up to generation `last` or the end, the law and the mean number of infectives.

        Column 0 holds only the outbreaks that stop in that very generation. Mass that the caller
        removes from a law goes no further. The next step may overwrite a law.
        """
        law = self._first_law()
        yield law, self.first_infectives
        with Progress("generations") as progress:
            for _ in range(last):
                if (step := self._step(law)) is None:
                    return
                law, cases = step
                progress.advance()
                yield law, cases

    def state(self, generation: int) -> np.ndarray:
        """Return the law at a generation, with every finished outbreak in column 0."""
        finished = self.start[:, 0] * 0
        for law, _ in self.history(generation):
            finished = finished + law[:, 0]
        law[:, 0] = finished
        return law

    def _endings(self, or_no_susceptibles: bool) -> Iterator[np.ndarray]:
        """Yield, for each of the generations 0..n+1, the mass that ends in it, by k."""
        count = len(self.start) + 1
        for law, _ in self.history(count - 1):
            if or_no_susceptibles:
                law[-1, 0] = law[-1].sum()
                law[-1, 1:] *= 0
            count -= 1
            yield law[:, 0].copy()
        yield from [self.start[:, 0] * 0] * count

    def duration(self, or_no_susceptibles: bool) -> np.ndarray:
        """Return the law of the generation in which the outbreak ends."""
        endings = self._endings(or_no_susceptibles)
        return np.fromiter((ending.sum() for ending in endings), self.start.dtype)

    def size_and_duration(self, or_no_susceptibles: bool) -> np.ndarray:
        """Return the joint law, with a row for each size."""
        return np.stack(list(self._endings(or_no_susceptibles)), axis=1)

    def means(self, generations: int) -> np.ndarray:
        """Return the mean susceptibles and infectives, with a row for each generation."""
        left = np.arange(len(self.start))[::-1].astype(self.start.dtype)
        means = np.repeat(self.start[:1, :2] * 0, generations + 1, axis=0)
        finished = means[0, 0]
        for t, (law, infectives) in enumerate(self.history(generations)):
            finished = finished + left @ law[:, 0]
            means[t, 0], means[t, 1] = finished + left @ self._going(law), infectives
        means[t + 1 :, 0].fill(finished)
        return means


def transition_in_doubles(hazards: np.ndarray) -> Transition:
    """Return a `Chain.transition` from -log(escape) by k and column."""
    n = len(hazards) - 1
    return lambda k, mass: binomial_mixture(
        float(n - k), hazards[k, 1:].copy(), mass.copy(), n - k + 1, FULL_FLOOR
    )


def transition_plainly(
    n: int, infectives: np.ndarray, chances: Callable[[int, int], tuple[Any, Any]]
) -> Transition:
    """Return a `Chain.transition` for any arithmetic, from (x, y) -> (infection, escape)."""

    def transition(k: int, mass: np.ndarray) -> np.ndarray:
        total = np.repeat(mass[:1] * 0, n - k + 1, axis=0)
        for column in occupied(mass):
            row = binomial(n - k, *chances(n - k, int(infectives[column + 1])))
            total = total + row * mass[column : column + 1]
        return total

    return transition
