"""A maximum with its intervals: Wald's, or the profile likelihood's own.

A profile interval holds the values within χ²₁ / 2 of the maximum (Wilks 1938).
"""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize

from epilib.foundations.progress import Progress
from epilib.inference.estimation.optimise import (
    IMPOSSIBLE,
    Evaluation,
    FiniteDifferences,
    Maximum,
    Search,
    inverse,
    maximise_locally,
    nelder_mead,
    newton_test,
)
from epilib.inference.estimation.transforms import Scale, to_natural, wrapped

Curve = Callable[[float], float]

_WEAK = 1.0  # a standard error, on the estimation scale, beyond which a parabola is not trusted
_RIDGE = 100.0  # a variance inflation factor: by this much the others, being free, blur a parameter
_HORIZON = 14.0  # a profile that is level this far from the estimate stays so
_FLAT = 1e-3  # of log-likelihood


class Wald:
    """Estimates with a covariance on the estimation scales, in the form that a `Fit` reads.

    Attributes
    ----------
    estimates, best : list of float
        The first may hold limits, such as infinity. The second is where the model was scored.
    doubts, remarks : list of str
        Why this may not be the maximum; and what else there is to say of the search.
    maxima : pandas.DataFrame or None
        Where the searches ended.
    quick : bool
        Whether intervals take so little work that a printed fit can show them.
    """

    quick = True
    maxima: pd.DataFrame | None = None

    def __init__(
        self, scales: dict[str, Scale], mle: Evaluation, covariance: np.ndarray | None = None
    ) -> None:
        self.names, self.scales, self.mle = list(scales), list(scales.values()), mle
        self.maximum, self.best = mle.loglik, to_natural(self.scales, mle.theta).tolist()
        self.estimates = list(self.best)
        self.covariance = inverse(mle.information) if covariance is None else covariance
        self.unidentified: list[str] = []
        self.doubts: list[str] = []
        self.remarks: list[str] = []

    def _reach(self, index: int, threshold: float) -> float:
        return math.sqrt(2 * (self.maximum - threshold) * self.covariance[index, index])

    def _about(self, index: int, reach: float) -> tuple[float, float]:
        scale = self.scales[index]
        if reach > (math.pi if scale.cycle else 2 * _HORIZON):
            return scale.limits
        ends = scale.to_natural(self.mle.theta[index] + np.array([-reach, reach]))
        low, high = ends.clip(*scale.limits).tolist()
        return min(low, self.estimates[index]), max(high, self.estimates[index])

    def interval(self, index: int, threshold: float) -> tuple[float, float]:
        """Return the range of one parameter over which its profile is above `threshold`."""
        return self._about(index, self._reach(index, threshold))

    def profile(self, index: int) -> Curve:
        """Return the log-likelihood along one parameter: here, its quadratic approximation."""
        centre, variance = self.mle.theta[index], self.covariance[index, index]
        to_estimation = self.scales[index].to_estimation
        return lambda value: self.maximum - (to_estimation(value) - centre) ** 2 / (2 * variance)


class _Profile:
    """The log-likelihood along one parameter. Each point sets out from the nearest known one."""

    def __init__(
        self, search: Search, mle: Evaluation, index: int, enough: float, kinked: bool
    ) -> None:
        self.kinked = kinked
        self.search, self.index, self.enough, self.known = search, index, enough, [mle]
        self.floor = -math.inf  # a point that is clearly below this need not be exact

    def _is_below_floor(self, path: list[Evaluation]) -> bool:
        return len(path) > 6 and 6 * path[-1].loglik - 5 * path[-5].loglik < self.floor

    def _maximised(self, start: Evaluation, free: np.ndarray) -> Evaluation:
        likelihood, bounds = self.search.likelihood, self.search.bounds
        end, stationary = maximise_locally(
            likelihood, start, free, bounds, self.enough, 100, self._is_below_floor
        )
        return (
            nelder_mead(likelihood, end, free, bounds)[0] if self.kinked and not stationary else end
        )

    def __call__(self, x: float) -> float:
        search, index, free = self.search, self.index, np.arange(len(self.search.names))
        if len(free) == 1 and isinstance(search.likelihood, FiniteDifferences):
            loglik = max(search.likelihood.value([x]), IMPOSSIBLE)
            self.known.append(self.known[0]._replace(theta=np.array([x]), loglik=loglik))
            return loglik
        near = min(self.known, key=lambda known: abs(known.theta[index] - x))
        shift, column = x - near.theta[index], inverse(near.information)[index]
        along = np.clip(shift * column / column[index], -1 - 2 * abs(shift), 1 + 2 * abs(shift))
        guesses = [np.clip(near.theta + along, *search.bounds), near.theta.copy()]
        # The others may have drifted to a limit, where no slope would bring them back.
        stranded = (near.information.diagonal() < _FLAT) & (abs(near.theta - search.theta0) > 4)
        if stranded[free != index].any():
            guesses.append(np.where(stranded, search.theta0, guesses[0]))
        for guess in guesses:
            guess[index] = x
        first = search.likelihood(guesses[0])
        if len(free) > 1 and not (first and first.loglik > near.loglik - 5):
            both = filter(None, [first, search.likelihood(guesses[1])])
            first = max(both, key=lambda start: start.loglik, default=None)
        starts = filter(None, [first, *map(search.likelihood, guesses[2:])])
        ends = [self._maximised(start, free != index) for start in starts]
        if not ends:
            return IMPOSSIBLE
        self.known.append(max(ends, key=lambda end: end.loglik))
        return self.known[-1].loglik

    @property
    def highest(self) -> Evaluation:
        return max(self.known, key=lambda known: known.loglik)

    def walk(
        self, mle: Evaluation, sign: int, step: float, far: bool
    ) -> Iterator[tuple[float, float]]:
        """Yield ever more distant points with their log-likelihoods, until the profile is level.

        If `far`, go on all the same: the estimate may itself be far out on a plateau.
        """
        scale = self.search.scales[self.index]
        centre, before = mle.theta[self.index], mle.loglik
        room = math.pi if scale.cycle else abs(scale.bounds[sign > 0] - centre)
        if len(mle.theta) > 1 or scale.unit:
            room = min(room, 3 * _HORIZON + abs(centre - self.search.theta0[self.index]))
        distance, longest = 0.0, math.inf if len(mle.theta) == 1 else 4.0
        while distance < room:
            distance = min(distance + step, room)
            loglik = self(x := centre + sign * distance)
            if loglik == IMPOSSIBLE and distance > _HORIZON / 2 and not far:
                return  # so far out, it is only the arithmetic that has failed
            yield x, loglik
            if distance > _HORIZON and not far and abs(loglik - before) < _FLAT:
                return
            step = min(max(distance, step), max(longest, distance / 2))
            if abs(loglik - before) > 10 * _FLAT:  # no longer on a plateau
                step = min(step, longest / 2)
            before = loglik


class ProfileLikelihood(Wald):
    """The best end of a `Search`, once it has been finished and tested.

    Parameters
    ----------
    search : Search
    enough : float
        The least gain of log-likelihood that can be told from its rounding error.
    kinked : bool
        Whether the maximum may lie on a kink, where the gradient cannot test it.
    costly : bool
        Whether profiles take too long to follow far. A ridge then counts as undetermined at once.
    """

    def __init__(
        self, search: Search, enough: float = 1e-9, kinked: bool = False, costly: bool = False
    ) -> None:
        if not search.maxima:
            raise ValueError(
                "the model cannot be scored at the start, or near it; try other values"
            )
        self.search, self._enough, self._kinked, self._costly = search, enough, kinked, costly
        self._noise = min(max(1e4 * enough, 1e-8), _FLAT)
        mle, searches, _ = search.maxima.pop(0)
        for _ in range(8):
            mle, stationary = self._finished(mle)
            mle = mle._replace(theta=wrapped(search.scales, mle.theta, search.theta0))
            super().__init__(dict(zip(search.names, search.scales, strict=True)), mle)
            if (higher := self._examine_weak_parameters()) is None:
                break
            mle, stationary = search.likelihood(higher.theta) or higher, False
        search.record(Maximum(self.mle, searches, stationary))
        if not stationary:
            self.doubts.append(
                "the search did not converge: it ended where the likelihood still has a slope, "
                "perhaps beside values that the model does not allow; try another start"
            )
        rows = [
            [*to_natural(self.scales, end.theta), end.loglik, count, settled]
            for end, count, settled in search.maxima
        ]
        columns = [*self.names, "log_likelihood", "starts", "converged"]
        self.maxima = pd.DataFrame(rows, pd.RangeIndex(len(rows), name="maximum"), columns)

    def _finished(self, here: Evaluation) -> tuple[Evaluation, bool]:
        likelihood, bounds = self.search.likelihood, self.search.bounds
        free = np.ones(len(here.theta), bool)
        for _ in range(6):
            here = maximise_locally(likelihood, here, free, bounds, self._enough)[0]
            if self._kinked:
                return nelder_mead(likelihood, here, free, bounds)
            higher, passed = newton_test(likelihood, here, bounds, self._enough)
            here = higher or here
            if passed or not higher:
                break
        return here, passed

    def _profile(self, index: int) -> _Profile:
        return _Profile(self.search, self.mle, index, min(100 * self._enough, 1e-4), self._kinked)

    def _examine_weak_parameters(self) -> Evaluation | None:
        """Follow the profile of each parameter that the curvature does not pin down.

        Where it never falls, the estimate is a limit or is undetermined. If it rises, return that
        point: on a plateau the gradient can vanish far from any maximum.
        """
        errors = np.sqrt(self.covariance.diagonal())
        on_ridge = (errors > _WEAK) & (errors**2 * self.mle.information.diagonal() > _RIDGE)
        if self._costly and on_ridge.any():
            self.unidentified = np.array(self.names)[on_ridge].tolist()
            return None
        for i in np.flatnonzero(errors > _WEAK).tolist():
            profile, scale = self._profile(i), self.scales[i]
            alone = self.mle.information[i, i] < _FLAT  # it moves nothing, and so needs no partner
            for far in [False, True][: 1 + alone]:
                falls = [self._falls(profile, sign, far) for sign in (-1, 1)]
                if profile.highest.loglik > self.maximum + _FLAT:
                    return profile.highest
                if any(falls):
                    break
            if all(falls):
                continue
            # Positive parameters that can only run off together leave a ratio, and no limit.
            if any(falls) and not scale.cycle and (alone or scale.unit or len(self.names) == 1):
                self.estimates[i] = scale.limits[falls[0]]
            else:
                self.unidentified.append(self.names[i])
        return None

    def _falls(self, profile: _Profile, sign: int, far: bool) -> bool:
        """Return whether the profile falls on one side, or else rises above the maximum."""
        loglik, profile.floor = self.maximum, self.maximum - 10
        depth = 0.03 if self._costly else 2.0  # beyond such a dip, no higher maximum is sought
        for _, loglik in profile.walk(self.mle, sign, 1.0, far):
            if far and loglik == IMPOSSIBLE:
                return False
            if not -depth < loglik - self.maximum < _FLAT:
                return True
        return bool(loglik < self.maximum - self._noise)

    def _note_any_higher(self, profile: _Profile) -> None:
        if (higher := profile.highest).loglik > self.maximum + 0.05:
            values = zip(self.names, to_natural(self.scales, higher.theta), strict=True)
            self.doubts.append(
                f"a profile found the higher log-likelihood {higher.loglik:.2f}; fit again from "
                + ", ".join(f"{name} = {value:.8g}" for name, value in values)
            )

    def profile(self, index: int) -> Curve:
        """Return the log-likelihood along one parameter, maximised over the others."""
        profile, scale = self._profile(index), self.scales[index]

        def loglik(value: float) -> float:
            found = profile(float(np.clip(scale.to_estimation(value), *scale.bounds)))
            self._note_any_higher(profile)
            return found

        return loglik

    def interval(self, index: int, threshold: float) -> tuple[float, float]:
        """Return the range of one parameter over which its profile is above `threshold`."""
        profile = self._profile(index)
        profile.floor = threshold - 20
        with Progress("profiling") as progress:
            end = partial(self._end, profile, threshold, progress)
            ends = end(-1), end(1)
        self._note_any_higher(profile)
        return ends

    def _end(self, profile: _Profile, threshold: float, progress: Progress, sign: int) -> float:
        index, goal = profile.index, math.sqrt(self.maximum - threshold)
        scale, estimate = self.scales[index], self.estimates[index]
        if estimate == (limit := scale.limits[sign > 0]):
            return limit
        # Another maximum above the threshold belongs in the interval, whatever lies between.
        rivals = [end for end, *_ in self.search.maxima if end.loglik > threshold + 0.01]
        outermost = max([self.mle, *rivals], key=lambda end: sign * end.theta[index])
        profile.known.append(outermost)
        known = {(inside := outermost.theta[index]): outermost.loglik}

        def excess(x: float) -> float:  # the root of the drop is nearly linear
            if x not in known:
                progress.advance()
                known[x] = profile(x)
            found = math.sqrt(max(self.maximum - known[x], 0)) - goal
            return found if abs(found) > self._noise else 0.0

        step = min(self._reach(index, threshold), 1.0)
        for x, known[x] in profile.walk(outermost, sign, step, estimate in scale.limits):
            if excess(x) >= 0:
                return float(scale.to_natural(optimize.brentq(excess, inside, x, xtol=1e-8 * step)))
            inside = x
        return limit
