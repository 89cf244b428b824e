"""Outbreaks in discrete generations."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from epilib.foundations import checks
from epilib.foundations.checks import Scalar, Seed
from epilib.foundations.symbolic import exactly, like_inputs, require_numbers, symbols_in
from epilib.outbreaks.chain_binomial import chains, escape, forward_equation, simulation
from epilib.outbreaks.chain_binomial.arithmetic import checked_domain, computed, require_small
from epilib.outbreaks.chain_binomial.escape import Definition, P, X, Y
from epilib.probability.distribution import Distribution

if TYPE_CHECKING:
    import pandas as pd

    from epilib.probability.transition_matrix import TransitionMatrix

_MOST_GENERATIONS = 100_000


@dataclass(frozen=True, kw_only=True)
class ChainBinomial:
    """An outbreak in generations, each of which is infectious for one step.

    With x susceptibles and y > 0 infectives, each susceptible independently escapes with
    probability `escape`. Those who do not are the next generation's infectives.

    Methods that take `digits` and `exact` treat them as `StandardSIR.final_size` does.

    Parameters
    ----------
    susceptibles : int
    infectives : int or Distribution, default 1
        The number at the start, besides the susceptibles; it may be random.
    p : number from 0 to 1, or symbol
    outside : number from 0 to 1, or symbol, default 0
        The chance that a susceptible is infected from outside, and so joins generation 0 (Longini
        and Koopman). Such cases count towards the final size.
    escape : sympy.Expr
        A formula in symbols named x, y and p.

    Examples
    --------
    >>> y, p = sp.symbols("y p")
    >>> chain = epi.ChainBinomial(susceptibles=2, p=0.5, escape=1 / (1 + p * y))
    >>> chain.final_size(exact=True).probabilities
    array([4/9, 8/27, 7/27], dtype=object)
    """

    susceptibles: int
    infectives: int | Distribution = 1
    p: Scalar
    outside: Scalar = 0
    escape: sp.Expr

    def __post_init__(self) -> None:
        if not isinstance(self.escape, sp.Expr):
            raise TypeError(f"escape must be a SymPy expression, not {checks.shown(self.escape)}")
        checked = {
            "susceptibles": checks.whole("susceptibles", self.susceptibles),
            "p": checks.real("p", self.p, 0, 1, symbolic=True),
            "outside": checks.real("outside", self.outside, 0, 1, symbolic=True),
            "escape": escape.checked_formula(self.escape),
        }
        if isinstance(self.infectives, Distribution):
            for end in self.infectives.support[[0, -1]]:
                checks.whole("each possible number of infectives", end, high=1_000)
        else:
            checked["infectives"] = checks.whole("infectives", self.infectives)
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @cached_property
    def _definition(self) -> Definition:
        first = self.infectives
        law = first if isinstance(first, Distribution) else Distribution([1], first=first)
        return Definition(self.susceptibles, law, self.p, self.outside, self.escape)

    def final_size(
        self, *, generations: int | None = None, digits: int | None = None, exact: bool = False
    ) -> Distribution:
        """Return the law of Z, the number of susceptibles infected; or of those by a generation.

        Examples
        --------
        >>> round(epi.Greenwood(susceptibles=6, p=0.2).final_size().sf(4), 10)
        0.1302983575
        """
        digits = checks.arithmetic(digits, exact)
        if (
            generations is None
            or (last := checks.whole("generations", generations)) >= self.susceptibles
        ):
            law, dropped = self._final_size(digits, exact)
        else:
            law, dropped = computed(
                self._definition, lambda chain: chain.state(last).sum(axis=1), digits, exact
            )
        return Distribution(law, name="final size", dropped_mass=dropped, digits=digits)

    def _final_size(self, digits: int | None, exact: bool) -> tuple[Any, float]:
        return computed(
            self._definition, lambda chain: chain.final_size(), digits, exact, over_time=False
        )

    def duration(
        self, *, or_no_susceptibles: bool = False, digits: int | None = None, exact: bool = False
    ) -> Distribution:
        """Return the law of T, the first generation with no infectives.

        With `or_no_susceptibles`, T is the first with no infectives or no susceptibles.

        Examples
        --------
        >>> epi.ReedFrost(susceptibles=1, p=0.25).duration().probabilities
        array([0.  , 0.75, 0.25])
        """
        digits = checks.arithmetic(digits, exact)
        early = checks.flag("or_no_susceptibles", or_no_susceptibles)
        law, dropped = computed(
            self._definition, lambda chain: chain.duration(early), digits, exact
        )
        return Distribution(law, name="duration", dropped_mass=dropped, digits=digits)

    def size_and_duration(
        self, *, or_no_susceptibles: bool = False, digits: int | None = None, exact: bool = False
    ) -> pd.DataFrame:
        """Return the joint law of Z (rows) and T (columns); see `duration`.

        Examples
        --------
        >>> epi.ReedFrost(susceptibles=2, p=0.5).size_and_duration(exact=True).loc[2, 3]
        1/4
        """
        digits = checks.arithmetic(digits, exact)
        early = checks.flag("or_no_susceptibles", or_no_susceptibles)
        law, _ = computed(
            self._definition,
            lambda chain: chain.size_and_duration(early),
            digits,
            exact,
            every_count=True,
        )
        return _frame(law).rename_axis(index="final size", columns="duration")

    def state(
        self, *, generation: int, digits: int | None = None, exact: bool = False
    ) -> pd.DataFrame:
        """Return the joint law of the susceptibles (rows) and infectives (columns) at a generation.

        Examples
        --------
        >>> epi.ReedFrost(susceptibles=2, p=0.5).state(generation=1, exact=True).loc[1, 1]
        1/2
        """
        digits, last = checks.arithmetic(digits, exact), checks.whole("generation", generation)
        law, _ = computed(
            self._definition, lambda chain: chain.state(last), digits, exact, every_count=True
        )
        table = _frame(law[::-1], escape.columns(self._definition, every_count=True))
        return table.rename_axis(index="susceptibles", columns="infectives")

    def mean_path(
        self, *, generations: int, digits: int | None = None, exact: bool = False
    ) -> pd.DataFrame:
        """Return the exact means of "susceptibles" and "infectives", for generations 0 onwards.

        Examples
        --------
        >>> path = epi.Greenwood(susceptibles=6, p=0.2).mean_path(generations=2)
        >>> path["susceptibles"].round(7).tolist()
        [6.0, 4.8, 4.1545728]
        """
        last = checks.whole("generations", generations, high=_MOST_GENERATIONS)
        means, _ = computed(
            self._definition,
            lambda chain: chain.means(last),
            checks.arithmetic(digits, exact),
            exact,
        )
        return _path(means)

    def mean_field_path(self, *, generations: int) -> pd.DataFrame:
        """Return the recursion x ← escape × x from the mean start. It is not the mean path.

        Examples
        --------
        >>> path = epi.ReedFrost(susceptibles=100, p=0.02).mean_field_path(generations=50)
        >>> print(f"{path['susceptibles'].iloc[-1]:.3f}")
        19.127
        """
        return self._recursion(generations, stops=True)

    def _recursion(self, generations: int, stops: bool) -> pd.DataFrame:
        require_numbers("this path", *self._definition.parameters)
        hazard = escape.hazard_function(self._definition)
        n = self.susceptibles
        outside = float(self.outside)
        path = [(n * (1 - outside), float(escape.first_infectives(self._definition)))]
        for _ in range(checks.whole("generations", generations, high=_MOST_GENERATIONS)):
            x, y = path[-1]
            rate = hazard(x, y if stops else 1)
            path.append((x * math.exp(-rate), -x * math.expm1(-rate)))
        return _path(path)

    def conditional_means(self, x: Scalar, y: Scalar) -> tuple[Scalar, Scalar]:
        """Return the mean susceptibles and infectives one step after the state (x, y), y > 0.

        Examples
        --------
        >>> x, y, p = sp.symbols("x y p")
        >>> epi.ReedFrost(susceptibles=6, p=p).conditional_means(x, y)[0]
        x*(1 - p)**y
        """
        x, y = checks.real("x", x, 0, symbolic=True), checks.real("y", y, 0, symbolic=True)
        z = sp.Dummy("z")
        escaping = ((self.escape * z + 1 - self.escape) ** X).diff(z).subs(z, 1)
        mean = escaping.xreplace({X: exactly(x), Y: exactly(y), P: exactly(self.p)})
        mean = exactly(x) if exactly(x).is_zero or exactly(y).is_zero else mean
        if not exactly(x).is_zero:
            escape.checked_escape(self._definition, x, y, mean / exactly(x))
        return like_inputs(mean, x, y, self.p), like_inputs(exactly(x) - mean, x, y, self.p)

    def step_law(self, x: int, y: int) -> Distribution:
        """Return the law of the number of infectives one step after the state (x, y).

        Examples
        --------
        >>> epi.ReedFrost(susceptibles=6, p=sp.Symbol("p")).step_law(3, 2).pmf(0)
        (1 - p)**6
        """
        hit, miss = escape.chances_function(self._definition)(
            checks.whole("x", x, high=2_000), checks.whole("y", y)
        )
        return Distribution(forward_equation.binomial(int(x), hit, miss), name="new cases")

    def chain_probability(self, chain: Any) -> Scalar:
        """Return the chance that the generations, from 0 onwards, have these numbers of cases.

        Examples
        --------
        >>> epi.Greenwood(susceptibles=4, p=sp.Symbol("p")).chain_probability("1-2-1-0")
        12*p**3*(1 - p)**4
        """
        return chains.probability(self._definition, chains.read_chain(chain))

    def transition_matrix(
        self, *, susceptibles_only: bool = False, exact: bool = False
    ) -> TransitionMatrix:
        """Return the sparse, labelled matrix of one step between states (susceptibles, infectives).

        It has `matrix`, `states`, `to_frame()`, `classes()` and `plot()`.

        Parameters
        ----------
        susceptibles_only : bool
            For a rule without y, such as Greenwood's: the smaller matrix of a chain that goes on
            after the infectives are gone.
        exact : bool
            In SymPy, for up to 30 susceptibles; in doubles the limit is 300.

        Examples
        --------
        >>> chain = epi.Greenwood(susceptibles=1, p=0.25)
        >>> chain.transition_matrix(susceptibles_only=True).matrix.toarray()
        array([[1.  , 0.  ],
               [0.25, 0.75]])
        """
        from epilib.outbreaks.chain_binomial import matrices

        if checks.flag("susceptibles_only", susceptibles_only) and self.escape.has(Y):
            raise ValueError(f"susceptibles_only needs an escape without y, not {self.escape}")
        if checks.flag("exact", exact):
            require_small(self._definition, "an exact matrix")
            chain = escape.in_arithmetic(self._definition, True, sp.S)
        else:
            require_numbers(
                "this", *self._definition.parameters, advice="; exact=True takes symbols"
            )
            checks.whole("for a matrix, susceptibles", self.susceptibles, high=300)
            chain = escape.in_doubles(self._definition, every_count=True)
        return matrices.transition_matrix(chain, susceptibles_only)

    def generating_matrices(self, z: Scalar) -> tuple[sp.Matrix, sp.Matrix, sp.Matrix]:
        """Return A, P̄(z) and Q, of which E[z^Z] = A'(Id - P̄(z))⁻¹QE, with E a column of ones.

        They cover the states with infectives. A holds the start, P̄ the moves that infect someone,
        each times z to the number infected, and the diagonal Q the chances of stopping.

        Examples
        --------
        >>> epi.ReedFrost(susceptibles=1, p=0.25).generating_matrices(sp.Symbol("z"))[1]
        Matrix([
        [  0, 0],
        [z/4, 0]])
        """
        from epilib.outbreaks.chain_binomial import matrices

        require_small(self._definition, "generating_matrices()")
        z = exactly(checks.real("z", z, symbolic=True))
        return matrices.generating_matrices(escape.in_arithmetic(self._definition, True, sp.S), z)

    def generating_function(self, *, size: Scalar = 1, duration: Scalar = 1) -> sp.Expr:
        """Return E[size^Z duration^T], from `generating_matrices`, for up to 12 susceptibles.

        Examples
        --------
        >>> z, w = sp.symbols("z w")
        >>> epi.ReedFrost(susceptibles=1, p=0.25).generating_function(size=z, duration=w)
        w**2*z/4 + 3*w/4
        """
        from epilib.outbreaks.chain_binomial import matrices

        z, w = (
            exactly(checks.real(*pair, symbolic=True))
            for pair in [("size", size), ("duration", duration)]
        )
        marks = sp.symbols("z w", cls=sp.Dummy)
        domain = checked_domain(self._definition, "generating_function()", *marks)
        chain = escape.in_arithmetic(self._definition, True, sp.S)
        formula = matrices.generating_function(chain, marks[0], marks[1], domain)
        return sp.collect(
            formula.xreplace({marks[0]: z, marks[1]: w}), sorted(symbols_in(z, w), key=str)
        )

    def simulate_outbreaks(self, *, runs: int, rng: Seed = None) -> pd.DataFrame:
        """Return the "final size" and the "duration" of independent outbreaks, one in each row.

        Examples
        --------
        >>> epi.ReedFrost(susceptibles=6, p=1).simulate_outbreaks(runs=1, rng=1)
           final size  duration
        0           6         2
        """
        import pandas as pd

        sizes, durations, _, _ = simulation.simulate(self._definition, runs, 0, rng)
        return pd.DataFrame({"final size": sizes, "duration": durations}, copy=False)

    def simulate_final_sizes(self, *, runs: int, rng: Seed = None) -> np.ndarray:
        """Return the final sizes alone, as `StandardSIR.simulate_final_sizes` does."""
        return simulation.simulate(self._definition, runs, 0, rng)[0]

    def simulate_paths(
        self, *, generations: int, runs: int, rng: Seed = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the susceptibles and the infectives, each by run and by generation from 0.

        Examples
        --------
        >>> epi.ReedFrost(susceptibles=6, p=1).simulate_paths(generations=2, runs=1, rng=1)
        (array([[6, 0, 0]]), array([[1, 6, 0]]))
        """
        recorded = checks.whole("generations", generations, high=_MOST_GENERATIONS) + 1
        _, _, initial, cases = simulation.simulate(self._definition, runs, recorded, rng)
        susceptibles = self.susceptibles - cases.cumsum(axis=1)
        cases[:, 0] += initial
        return susceptibles, cases

    def _repr_latex_(self) -> str:
        escape = sp.latex(self.escape.subs({X: sp.Symbol("S_t"), Y: sp.Symbol("I_t")}))
        initial = r"\text{random}" if isinstance(self.infectives, Distribution) else self.infectives
        values = [
            rf"\text{{susceptibles}} = {self.susceptibles}",
            rf"\text{{infectives}} = {initial}",
        ]
        values += [f"p = {sp.latex(self.p)}"] if str(self.p) != "p" else []
        values += [rf"\text{{outside}} = {sp.latex(self.outside)}"] if self.outside != 0 else []
        return (
            rf"$\displaystyle \begin{{aligned}} &S_{{t+1}} \sim "
            r"\operatorname{Binomial}\left(S_t,\ "
            rf"{escape}\right) \text{{ while }} I_t > 0, \quad I_{{t+1}} = S_t - S_{{t+1}} \\ &"
            + r", \quad ".join(values)
            + r"\end{aligned}$"
        )


def _frame(values: Any, columns: Any = None) -> pd.DataFrame:
    import pandas as pd  # slow to import, and a final size does not need it

    return pd.DataFrame(values, columns=columns)


def _path(values: Any) -> pd.DataFrame:
    return _frame(values, ["susceptibles", "infectives"]).rename_axis("generation")
