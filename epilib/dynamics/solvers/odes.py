"""Solving a compartment model's ODEs: explicitly, and implicitly once they prove stiff."""

from collections.abc import Sequence

import numpy as np

from epilib.dynamics.solvers import codegen, dop853, radau
from epilib.dynamics.solvers.compiled_model import CompiledModel
from epilib.dynamics.solvers.schedule import Schedule, resolution, split_at_jumps
from epilib.foundations.compiling import njit
from epilib.foundations.progress import Progress
from epilib.foundations.threads import MOST_NUMBERS

_BUDGET = 2_000  # steps between looks at the clock, and at stiffness
_WORTH_SWITCHING = 10_000  # explicit steps still to go
_FEWEST_STEPS, _MOST_STEPS = 500, 1e9
_EXPLICIT, _IMPLICIT, _FORCED = range(3)


@njit(short_loops=True, **codegen.LEAN)
def _finish(table: np.ndarray, first_total: int) -> None:
    """Remove what interpolation left below 0, and sum the columns from `first_total` over time."""
    for row in range(len(table)):
        for i in range(table.shape[2]):
            table[row, 0, i] = max(table[row, 0, i], 0.0)
            for k in range(table.shape[1] * (row > 0 and i >= first_total)):
                table[row, k, i] += table[row - 1, k, i]


class Solver:
    """One solution in progress, with its derivatives by the `chosen` parameters.

    A `rough` one takes the schedule to be split at its jumps already, and its rates to be smooth
    between the times that are asked for.
    """

    def __init__(
        self,
        compiled: CompiledModel,
        schedule: Schedule,
        tolerance: float,
        chosen: Sequence[int] = (),
        *,
        rough: bool = False,
    ) -> None:
        self._compiled, self._tolerance = compiled, tolerance
        self._schedule = schedule = schedule if rough else split_at_jumps(compiled, schedule)
        self._times, self._edges, self._values, state = schedule
        self._n, self._m = n, m = len(state), len(compiled.flows)
        size = (1 + len(chosen)) * (n + m)
        if size * len(self._times) > MOST_NUMBERS:
            raise ValueError(
                f"{len(self._times):,} times of {size} numbers each exceed the limit of "
                f"{MOST_NUMBERS:,} numbers; ask for fewer times"
            )
        self._scratch = np.empty(m * (1 + n + len(compiled.parameters)))
        address = (compiled.partials if chosen else compiled.rates).address
        self._equations = dop853.Equations(
            address,
            compiled.ends,
            np.array(chosen, np.int64),
            np.empty(n),
            self._scratch,
        )
        # The unknowns; what has moved since the last row; floors of the error; peak rates.
        self._memory = np.zeros((4, size))
        self._memory[0, :n] = state
        # An empty compartment may fill like t¹², which no step follows to a relative tolerance.
        filling = 1e-6 * min((x for x in state.tolist() if x), default=1.0)
        self._memory[2, :n] = max(filling, dop853.TINY)
        if chosen:
            with np.errstate(all="ignore"):
                partials = np.array(compiled.initial_partials(*self._values[0]), float)
            self._memory[0].reshape(-1, n + m)[1:, :n] = partials[:, chosen].T
        self._out = np.empty((len(self._times), size))
        at_start = int(self._times.searchsorted(self._edges[0], "right"))
        self._out[:at_start] = self._memory[0]
        self._position = dop853.Position(0, at_start, 0.0, (self._edges[-1] - self._edges[0]) / 200)
        self._longest = np.inf
        if compiled.varies_in_time:  # or a solver at rest could stride over a smooth pulse
            spacing = np.diff(self._times, prepend=self._edges[0]).max()
            share = (self._edges[-1] - self._edges[0]) / _FEWEST_STEPS
            self._longest = spacing if rough else min(spacing, share)

    @property
    def _now(self) -> float:
        return self._edges[self._position.piece] + self._position.elapsed

    def advance(self, steps: int, method: int = _EXPLICIT) -> int:
        """Take up to so many steps, and return how that ended."""
        arguments = (
            self._equations,
            self._schedule,
            dop853.Limits(self._tolerance, self._longest, steps),
            self._position,
            self._memory,
            self._out,
        )
        size = self._memory.shape[1]
        if method == _IMPLICIT:
            space, partials = radau.space_for(self._n, size), self._compiled.partials.address
            status, self._position = radau.advance(*arguments, space, partials)
        else:
            forced = 200 * (method == _FORCED)
            status, self._position = dop853.advance(*arguments, dop853.space_for(size), forced)
        return status

    def moved(self) -> float:
        """Return what the flows moved, for a schedule of one time; extrapolated if unfinished."""
        if self._position.row:
            return self._out[0, self._n :].sum()
        rates = codegen.evaluate(
            self._compiled.rates.address, self._now, 0.0, self._memory[0], self._parameters, self._m
        )
        return self._memory[1].sum() + rates.sum() * (self._edges[-1] - self._now)

    @property
    def _parameters(self) -> np.ndarray:
        return self._values[self._position.piece]

    def solve(self, *, cumulative: bool, most_steps: float = np.inf) -> np.ndarray:
        """Return an array: times × (value, then derivatives) × (compartments, then flows).

        A flow's entry is what it moved since the start or, if not `cumulative`, the previous time.
        """
        if (status := self.advance(_BUDGET)) != dop853.FINISHED:
            with Progress("solving", len(self._times)) as progress:
                progress.advance(self._position.row)
                self._persevere(status, progress, most_steps)
        table = self._out.reshape(len(self._times), -1, self._n + self._m)
        _finish(table, self._n if cumulative else self._n + self._m)
        return table

    def _persevere(self, status: int, progress: Progress, most_steps: float) -> None:
        """Change method as needed. Only forced steps cross a jump that depends on the state."""
        before, method, slow_spells = self._edges[0], _EXPLICIT, 0
        while status != dop853.FINISHED:
            stuck, step = status == dop853.STUCK, (self._now - before) / _BUDGET
            if status == dop853.BAD_RATE or (stuck and (method == _FORCED or self._fault())):
                raise self._failure("it blows up, or a rate switches on and off without end")
            remaining = self._edges[-1] - self._now
            if stuck:
                method = _IMPLICIT if method == _EXPLICIT else _FORCED
            elif method != _IMPLICIT:
                method = _IMPLICIT if self._is_stiff(step, remaining) else _EXPLICIT
            slow_spells = slow_spells + 1 if remaining > _MOST_STEPS * step else 0
            if slow_spells > 50:
                raise self._failure(
                    f"it needs more than {_MOST_STEPS:.0e} steps. If a threshold switches a rate "
                    "on and off without end, smooth it with tanh; if not, solve a shorter stretch"
                )
            if (most_steps := most_steps - _BUDGET) <= 0:
                raise self._failure("it needs too many steps for a search")
            before, row = self._now, self._position.row
            status = self.advance(_BUDGET, method)
            progress.advance(self._position.row - row)

    def _is_stiff(self, step: float, remaining: float) -> bool:
        if remaining <= _WORTH_SWITCHING * step:
            return False
        partials, state = self._compiled.partials.address, self._memory[0]
        matrix = np.empty((self._n, self._n))
        radau.jacobian(self._equations, partials, self._now, state, self._parameters, matrix)
        reach = step * abs(np.linalg.eigvals(matrix)).max()  # stability allows about 6
        return reach > (0.7 if remaining > 30 * _WORTH_SWITCHING * step else 4)

    def _fault(self) -> ValueError | None:
        now = self._now + 2 * resolution(self._edges) * (self._now != 0)
        return self._compiled.fault(now, np.maximum(self._memory[0], 0.0), self._parameters)

    def _failure(self, reason: str) -> ValueError:
        where = self._compiled.describe(self._now, self._memory[0])
        return self._fault() or ValueError(f"the solution cannot be continued {where}: {reason}")
