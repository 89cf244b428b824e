"""The transition matrix of a finite Markov chain, with its states named."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import sympy as sp
from scipy import sparse
from scipy.sparse import csgraph

from epilib.foundations import checks
from epilib.foundations.symbolic import require_numbers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DENSE_STATES = 2_000


@dataclass(frozen=True, eq=False, repr=False)
class TransitionMatrix:
    """One step of a Markov chain: entry (i, j) is the chance of moving from state i to state j.

    Attributes
    ----------
    states : pandas.Index
        The label of each row and column.
    matrix : scipy.sparse.csr_array or sympy.SparseMatrix
    """

    states: pd.Index
    matrix: Any

    def _dense(self, task: str) -> np.ndarray:
        advice = "The attribute `matrix` holds it in sparse form"
        checks.whole(
            f"for {task}, the number of states", len(self.states), 1, _MOST_DENSE_STATES, advice
        )
        if isinstance(self.matrix, sp.MatrixBase):
            return np.array(self.matrix.tolist(), object)
        return self.matrix.toarray()

    def to_frame(self) -> pd.DataFrame:
        """Return the matrix as a labelled table."""
        return pd.DataFrame(self._dense("to_frame()"), self.states, self.states)

    def _possible_moves(self) -> sparse.coo_array:
        if not isinstance(self.matrix, sp.MatrixBase):
            return sparse.coo_array(self.matrix > 0)
        rows, columns = np.array(list(self.matrix.todok())).T
        return sparse.coo_array((np.ones(len(rows)), (rows, columns)), self.matrix.shape)

    def classes(self) -> pd.DataFrame:
        """Return each state's communicating "class", and its "kind": transient or recurrent."""
        moves = self._possible_moves()
        labels = pd.factorize(csgraph.connected_components(moves, connection="strong")[1])[0]
        # In a finite chain, a class is transient exactly when some move leaves it.
        leaking = labels[moves.row[labels[moves.row] != labels[moves.col]]]
        kinds = np.where(np.isin(labels, leaking), "transient", "recurrent")
        return pd.DataFrame({"class": labels, "kind": kinds}, self.states)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw a heat map, and return the axes."""
        from epilib.plotting.plots import plot_transitions

        entries = self._dense("plot()")
        if entries.dtype == object:
            require_numbers("plot()", *entries.flat)
        return plot_transitions(entries.astype(float), self.states, ax)

    def __repr__(self) -> str:
        return (
            f"Transition matrix on {len(self.states)} states ({', '.join(self.states.names)}), "
            f"with {self._possible_moves().nnz} possible moves"
        )
