"""A chain binomial's transition matrix, and the generating functions that come from it.

See Daley and Gani (1999), Epidemic Modelling, chapter 4.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import sympy as sp
from scipy import sparse
from sympy.polys.matrices import DomainMatrix

from epilib.outbreaks.chain_binomial.forward_equation import Chain
from epilib.probability.transition_matrix import TransitionMatrix

if TYPE_CHECKING:
    from collections.abc import Iterator

State = tuple[int, int]


def _initial(chain: Chain) -> dict[State, Any]:
    n = len(chain.start) - 1
    cells = np.argwhere(chain.start != 0)
    return {(int(n - k), int(chain.infectives[c])): chain.start[k, c] for k, c in cells}


def _states(chain: Chain) -> list[State]:
    """Return the initial states and all that can follow, in blocks by number of infectives."""
    n = len(chain.start) - 1
    later = {(x, y) for x in range(n + 1) for y in range(n - x + 1)}
    return sorted(later | set(_initial(chain)), key=lambda state: state[::-1])


def _next_cases(chain: Chain, x: int, y: int) -> np.ndarray:
    mass = chain.start[0, 1:] * 0
    if y == 0:
        return mass[:1] + 1
    mass[np.searchsorted(chain.infectives, y) - 1] += 1
    return chain.transition(len(chain.start) - 1 - x, mass)


def _moves(chain: Chain, states: list[State]) -> Iterator[tuple[int, list[int], np.ndarray]]:
    position = {state: i for i, state in enumerate(states)}
    for i, (x, y) in enumerate(states):
        law = _next_cases(chain, x, y)
        yield i, [position[x - j, j] for j in range(len(law))], law


def transition_matrix(chain: Chain, susceptibles_only: bool) -> TransitionMatrix:
    """Return the matrix of a chain in doubles or in SymPy expressions."""
    if susceptibles_only:
        labels = pd.RangeIndex(len(chain.start), name="susceptibles")
        moves = [(x, list(range(x, -1, -1)), _next_cases(chain, x, 1)) for x in labels]
    else:
        states = _states(chain)
        labels = pd.MultiIndex.from_tuples(states, names=["susceptibles", "infectives"])
        moves = list(_moves(chain, states))
    rows = np.concatenate([np.full(len(law), i) for i, _, law in moves])
    targets, chances = (np.concatenate([move[part] for move in moves]) for part in (1, 2))
    size = len(labels)
    if chances.dtype == object:
        entries = dict(zip(zip(rows.tolist(), targets.tolist(), strict=True), chances, strict=True))
        return TransitionMatrix(labels, sp.SparseMatrix(size, size, entries))
    matrix = sparse.csr_array((chances, (rows, targets)), (size, size))
    matrix.eliminate_zeros()
    return TransitionMatrix(labels, matrix)


def generating_matrices(chain: Chain, z: sp.Expr) -> tuple[sp.Matrix, sp.Matrix, sp.Matrix]:
    """Return A, P̄(z) and Q on the states that have infectives."""
    n, initial = len(chain.start) - 1, _initial(chain)
    states = [state for state in _states(chain) if state[1]]
    position = {state: i for i, state in enumerate(states)}
    start = sp.Matrix(len(states), 1, [initial.get(s, 0) * z ** (n - s[0]) for s in states])
    moves, stops = (sp.SparseMatrix.zeros(len(states)) for _ in range(2))
    for i, (x, y) in enumerate(states):
        stops[i, i], *onwards = _next_cases(chain, x, y)
        for j, chance in enumerate(onwards, start=1):
            moves[i, position[x - j, j]] = chance * z**j
    return start, moves, stops


def generating_function(chain: Chain, z: sp.Expr, w: sp.Expr, domain: Any) -> sp.Expr:
    """Return E[z^Z w^T] = A'(Id - w P̄(z))⁻¹ w Q E, plus the chance of no infective at all."""
    start, moves, stops = generating_matrices(chain, z)
    going, moves, stops = (
        DomainMatrix.from_dod(
            {i: {j: domain.from_sympy(v) for j, v in row.items()} for i, row in m.todod().items()},
            m.shape,
            domain,
        )
        for m in (start.T, w * moves, w * stops * sp.ones(stops.rows, 1))
    )
    total = domain.from_sympy(sp.S(chain.start[0, 0]))
    # Each move infects someone, so the inverse's geometric series ends after n + 1 terms.
    for _ in range(len(chain.start)):
        total += going.matmul(stops)[0, 0].element
        going = going.matmul(moves)
    return domain.to_sympy(total)
