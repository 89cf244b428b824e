"""The master equation of a birth-death chain, solved with each probability's error relative.

A step multiplies by the (15, 16) Padé approximant of exp(hQ), as eight tridiagonal solutions over
the states that hold any mass. It is stable at every length, so steps grow as the law settles.
"""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

import mpmath as mp
import numpy as np

from epilib.dynamics.birth_death.quasi_stationary import BirthDeathChain
from epilib.foundations.compiling import njit
from epilib.foundations.progress import Progress

_DEGREE = 16
_ABSOLUTE = 1e-262  # errors are relative above this, which leaves 1e-250 its digits
_DROPPED = 1e-280
_TOLERANCE = 1e-8  # for one step of 2h; the two steps of h that are kept are far better
_WORK_BETWEEN_LOOKS = 2e5  # states × steps
_SETTLED = 1e-11


class _Sections(NamedTuple):
    """The approximant's factors a + Re[c / (pole − z)]: each one's a, c and pole."""

    direct: np.ndarray
    weights: np.ndarray
    poles: np.ndarray


class _Clock(NamedTuple):
    """How far a solution has come."""

    time: float
    step: float
    log_survival: float
    extinct: float


@cache
def _sections() -> _Sections:
    """Factor the approximant into real sections, each 1 at z = 0."""
    with mp.workdps(60):
        series = [1 / mp.factorial(k) for k in range(2 * _DEGREE)]
        zeros, poles = (
            sorted(mp.polyroots(terms[::-1], maxsteps=500, extraprec=300), key=mp.im, reverse=True)
            for terms in mp.pade(series, _DEGREE - 1, _DEGREE)
        )
        rows = []
        for pole, zero in zip(poles[: _DEGREE // 2], zeros, strict=False):
            alone = abs(mp.im(zero)) < 1e-30  # the numerator's one real zero
            numerator = (1 - pole / zero) * (1 if alone else 1 - pole / mp.conj(zero))
            weight = 2 * numerator * pole / (1 - pole / mp.conj(pole))
            rows.append((0 if alone else abs(pole / zero) ** 2, weight, pole))
    direct, weights, poles = np.array(rows, complex).T
    return _Sections(direct.real.copy(), weights.copy(), poles.copy())


@njit(cache=True, error_model="numpy")
def _eliminate(
    births: np.ndarray, deaths: np.ndarray, shifts: np.ndarray, pivots: np.ndarray
) -> None:
    """Store the reciprocal pivots of shift − Q, from the top, in a form that never subtracts."""
    kept = np.ones(len(shifts), np.complex128)
    for k in range(len(births) - 1, -1, -1):
        for j in range(len(shifts)):
            excess = shifts[j] + births[k] * kept[j]
            pivot = excess + deaths[k]
            pivots[j, k] = pivot.conjugate() * (1 / (pivot.real**2 + pivot.imag**2))
            kept[j] = excess * pivots[j, k]


@njit(cache=True, error_model="numpy")
def _propagate(
    births: np.ndarray,
    deaths: np.ndarray,
    repeats: int,
    law: np.ndarray,
    sections: _Sections,
    work: np.ndarray,
) -> None:
    """Take steps of unit length. `law[0]` gathers whatever leaves the window downwards."""
    direct, weights, poles = sections
    size, sweep = len(births), work[len(poles)]
    _eliminate(births, deaths, poles, work)
    for _ in range(repeats):
        for j in range(len(poles)):
            pivots, carried, weight = work[j], 0j, weights[j]
            for k in range(size - 1, -1, -1):
                sweep[k] = law[k + 1] + carried
                carried = (deaths[k] * pivots[k]) * sweep[k]
            inflow, lowest = 0j, sweep[0] * pivots[0]
            law[0] += (weight / poles[j] * deaths[0] * lowest).real
            for k in range(size):
                total = sweep[k] + inflow
                inflow = (births[k] * pivots[k]) * total
                law[k + 1] = direct[j] * law[k + 1] + ((weight * pivots[k]) * total).real


@njit(cache=True, error_model="numpy", nogil=True)
def _advance(
    births: np.ndarray,
    deaths: np.ndarray,
    law: np.ndarray,
    clock: _Clock,
    until: float,
    sections: _Sections,
) -> tuple[_Clock, bool]:
    """Move `law`, which is conditional on survival, towards `until` for a while.

    Also return whether the law has stopped changing.
    """
    t, h, log_survival, extinct = clock
    low, high, effort = len(law), 0, 0.0
    for k in range(len(law)):
        if law[k]:
            low, high = min(low, k), k + 1
    work = np.empty((0, 0), np.complex128)
    while t < until and effort < _WORK_BETWEEN_LOOKS:
        margin = 24 + (high - low) // 16
        a, b = max(low - margin, 0), min(high + margin, len(law))
        if work.shape[1] < b - a:
            work = np.empty((len(sections[0]) + 1, min(2 * (b - a), len(law))), np.complex128)
        step, effort = min(h, until - t), effort + b - a
        coarse, fine = np.empty(b - a + 1), np.empty(b - a + 1)
        coarse[0] = fine[0] = 0.0
        for k, mass in enumerate(law[a:b]):  # assigning to a slice takes seconds to compile
            coarse[k + 1] = fine[k + 1] = mass
        _propagate(births[a:b] * step, deaths[a:b] * step, 1, coarse, sections, work)
        _propagate(births[a:b] * (step / 2), deaths[a:b] * (step / 2), 2, fine, sections, work)
        alive, error, change = fine[1:].sum(), 0.0, 0.0
        for k in range(1, len(fine)):
            scale = 1 / (max(fine[k], 0.0) + _ABSOLUTE)
            error = max(error, abs(fine[k] - coarse[k]) * scale)
            change = max(change, abs(fine[k] - alive * law[a + k - 1]) * scale)
        died = max(fine[0], 0.0) if a == 0 else 0.0
        if a == 0:
            error = max(error, abs(fine[0] - coarse[0]) / (died + extinct + _ABSOLUTE))
        leaks = (a > 0 and abs(fine[1]) > _DROPPED) or (b < len(law) and abs(fine[-1]) > _DROPPED)
        factor = 0.9 * (_TOLERANCE / (error + 1e-300)) ** (1 / 24)
        if leaks or not error <= _TOLERANCE:
            h = step * (0.6 if leaks else max(0.1, factor))
            continue
        low, high = len(law), 0
        for k in range(a, b):
            law[k] = fine[k - a + 1] / alive if fine[k - a + 1] > _DROPPED else 0.0
            if law[k]:
                low, high = min(low, k), k + 1
        extinct += math.exp(log_survival) * died / (alive + died)
        log_survival -= math.log1p(died / alive)
        t = until if step == until - t else t + step
        h = max(step * min(2.0, factor if error > 1e-12 else 2.0), h if step < h else 0.0)
        # No SIS chain relaxes more slowly than the critical one, on the scale √N.
        if change < _SETTLED and (step * deaths[0] > math.sqrt(len(law)) or alive < 0.4):
            return _Clock(t, h, log_survival, extinct), True
    return _Clock(t, h, log_survival, extinct), False


@dataclass(frozen=True)
class StateAtTime:
    """The chain at one time.

    Attributes
    ----------
    law : numpy.ndarray
        The probabilities of 1..N, given survival.
    settled : bool
        Whether that is the quasi-stationary law, so that only the survival still changes.
    """

    chain: BirthDeathChain
    law: np.ndarray
    time: float = 0.0
    log_survival: float = 0.0
    extinct: float = 0.0
    step: float = 0.0
    settled: bool = False

    @property
    def density(self) -> float:
        """The density of the extinction time."""
        return math.exp(self.log_survival) * self.chain.deaths[0] * self.law[0]

    def at(self, time: float) -> "StateAtTime":
        """Return the chain at a later time."""
        if self.settled:
            return self._decayed(time)
        # In units of 1 / d_1, so that the steps do not depend on the unit of time.
        unit = self.chain.deaths[0]
        births, deaths, law = self.chain.births / unit, self.chain.deaths / unit, self.law.copy()
        step = self.step or 1e-6 / (births.max() + deaths.max())
        clock, settled = _Clock(self.time * unit, step, self.log_survival, self.extinct), False
        until = min(float(time) * float(unit), 1e300)
        with Progress("master equation") as progress:
            while clock.time < until and not settled:
                clock, settled = _advance(births, deaths, law, clock, until, _sections())
                progress.advance()
        reached, step, log_survival, extinct = clock
        if not settled:
            return StateAtTime(self.chain, law, time, log_survival, min(extinct, 1.0), step)
        law = np.exp(self.chain.quasi_stationary_logs)
        return StateAtTime(self.chain, law, reached / unit, log_survival, extinct, step, True).at(
            time
        )

    def _decayed(self, time: float) -> "StateAtTime":
        if time <= self.time:
            return self
        with np.errstate(over="ignore"):
            hazard = float(np.exp(math.log(time - self.time) + self.chain.log_decay_rate))
        extinct = min(self.extinct - math.exp(self.log_survival) * math.expm1(-hazard), 1.0)
        return replace(self, time=time, log_survival=self.log_survival - hazard, extinct=extinct)
