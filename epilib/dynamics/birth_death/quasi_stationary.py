"""Mean times to extinction and the quasi-stationary law of a birth-death chain, in O(N).

See Darroch and Seneta (1967, J. Appl. Prob. 4) and Nåsell (1996, Adv. Appl. Prob. 28).

From k infectives, the mean time to first reach k − 1 is m_k = 1/d_k + (b_k / d_k) m_{k+1}. These
times can exceed any double, so only their ratios and log m_1 are kept. Nothing is subtracted.
Arrays run over the states 1..N.
"""

import math
from functools import cached_property

import numpy as np

from epilib.foundations.compiling import njit


@njit(cache=True)
def _running_sum(terms: np.ndarray) -> np.ndarray:
    """Sum with Kahan's compensation, since a million plain additions would cost three digits."""
    sums, total, lost = np.empty_like(terms), 0.0, 0.0
    for i, term in enumerate(terms):
        sums[i] = total + (term - lost)
        total, lost = sums[i], (sums[i] - total) - (term - lost)
    return sums


@njit(cache=True)
def _shares_of_first_visit(odds: np.ndarray) -> np.ndarray:
    """Return 1 / (d_k m_k): the share of m_k that is spent in state k itself."""
    shares = np.ones(len(odds) + 1)
    for k in range(len(odds) - 1, -1, -1):
        shares[k] = shares[k + 1] / (shares[k + 1] + odds[k])
    return shares


@njit(cache=True)
def _averages(shares: np.ndarray, rest: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the time average of `values` on the way from each k down to k − 1."""
    out = values.copy()
    for k in range(len(rest) - 1, -1, -1):
        out[k] = shares[k] * values[k] + rest[k] * out[k + 1]
    return out


class BirthDeathChain:
    """The chain with birth rates `births` (0 in the last state) and positive rates `deaths`.

    Attributes
    ----------
    log_unit : float
        log m_1, the unit of every result here.
    """

    def __init__(self, births: np.ndarray, deaths: np.ndarray) -> None:
        self.births, self.deaths = births, deaths
        self._odds = births[:-1] / deaths[1:]
        self._shares = _shares_of_first_visit(self._odds)
        growth = self._shares[1:] + self._odds  # d_k m_k over the same for k + 1
        self._rest = self._odds / growth
        logs = np.concatenate([[0.0], _running_sum(np.log(growth))])
        self._times = np.exp(-logs) * (deaths[0] / deaths)
        self.log_unit = float(logs[-1]) - math.log(deaths[0])

    def accrued(self, values: np.ndarray) -> np.ndarray:
        """Return, from each start, the mean integral of `values` over the time to extinction."""
        return _running_sum(self._times * _averages(self._shares, self._rest, values))

    @cached_property
    def mean_times(self) -> np.ndarray:
        """The mean time to extinction from each start."""
        return _running_sum(self._times)

    @cached_property
    def _slowest_mode(self) -> tuple[np.ndarray, float]:
        # Inverse iteration: the next mode decays at least twice as fast, for any R₀.
        mode = self.mean_times
        for _ in range(500):
            accrued = self.accrued(mode)
            previous, mode = mode, accrued / accrued[0]
            if abs(mode / previous - 1).max() < 2e-14:
                break
        return mode, accrued[0]

    @property
    def log_decay_rate(self) -> float:
        """The logarithm of the rate of extinction from the quasi-stationary law."""
        return -self.log_unit - math.log(self._slowest_mode[1])

    @cached_property
    def quasi_stationary_logs(self) -> np.ndarray:
        """The logarithms of the quasi-stationary probabilities."""
        if not self._odds.all():
            return np.where(np.arange(len(self.deaths)), -np.inf, 0.0)
        # Detailed balance, summed outwards from the mode so that the bulk keeps every digit.
        steps = np.log(self._odds)
        mode_index = int(np.concatenate([[0], steps.cumsum()]).argmax())
        below = -_running_sum(steps[:mode_index][::-1].copy())[::-1]
        above = _running_sum(steps[mode_index:])
        logs = np.concatenate([below, [0.0], above]) + np.log(self._slowest_mode[0])
        logs -= logs.max()
        return logs - math.log(np.exp(logs).sum())

    def log_events(self, start: np.ndarray, duration: float) -> float:
        """Return the log of roughly the mean number of events in a run from the law `start`."""
        activity = self.births + self.deaths
        to_extinction = self.log_unit + math.log(start @ self.accrued(activity))
        # A long run is spent near the endemic level, after a descent of at most N net steps.
        endemic = activity[np.count_nonzero(self.births > self.deaths)]
        descent = 100 * len(activity)
        in_time = np.logaddexp(math.log(endemic) + math.log(duration), math.log(descent))
        return min(to_extinction, float(in_time))
