"""The usual compartment models."""

from collections.abc import Sequence
from functools import cache

import sympy as sp

from epilib.dynamics.compartments.model import CompartmentModel
from epilib.foundations import checks


def sinusoid(amplitude: sp.Expr, cycles: sp.Expr) -> sp.Expr:
    """Return the seasons' factor on β, so many cycles after their peak."""
    return 1 + amplitude * sp.cos(2 * sp.pi * cycles)


@cache
def _chain(stages: Sequence[str], births: bool | str, seasonal: bool) -> CompartmentModel:
    """Return the model in which people pass through `stages`, such as "SEIR"."""
    compartments = [sp.Symbol(stage, nonnegative=True) for stage in stages]
    susceptible, infective, after = compartments[0], compartments[-2], compartments[-1]
    beta, sigma, gamma, b, mu, N, S0, I0 = sp.symbols(
        "beta sigma gamma b mu N S0 I0", positive=True
    )
    amplitude, peak, t = sp.symbols("amplitude peak t", real=True)
    period = sp.Symbol("period", positive=True)
    season = sinusoid(amplitude, (t - peak) / period) if seasonal else 1
    flows = {
        "infection": (susceptible, compartments[1], beta * season * susceptible * infective / N)
    }
    if "E" in stages:
        flows["onset"] = (compartments[1], infective, sigma * compartments[1])
    flows["recovery"] = (infective, after, gamma * infective)
    initial = dict.fromkeys(compartments, sp.S.Zero) | {susceptible: N - I0, infective: I0}
    if births:
        flows["birth"] = (None, susceptible, b if births == "given" else mu * N)
        flows |= {
            f"death of {compartment}": (compartment, None, mu * compartment)
            for compartment in initial
        }
        if after != susceptible:
            initial |= {susceptible: S0, after: N - S0 - I0}
    used = sp.Tuple(*(rate for *_, rate in flows.values()), *initial.values()).free_symbols
    order = [beta, sigma, gamma, b, mu, amplitude, period, peak, N, S0, I0]
    return CompartmentModel(
        flows=flows,
        initial=initial,
        parameters=[parameter for parameter in order if parameter in used],
        infected=compartments[1:-1],
        time=t if seasonal else None,
    )


def _births(births: object) -> bool | str:
    if not isinstance(births, str):
        return checks.flag("births", births)
    if births != "given":
        raise ValueError(f"births must be True, False or 'given', not {checks.shown(births)}")
    return births


def sir(*, births: bool | str = False, seasonal: bool = False) -> CompartmentModel:
    """Return the SIR model, with flows "infection" at rate β S I / N and "recovery" at rate γ I.

    Its parameters are beta, gamma, N and I0, and S starts at N − I0.

    Parameters
    ----------
    births : bool or "given"
        Add births at rate μ N and deaths at rate μ per person. The parameters gain mu and S0:
        S starts at S0, and R at N − S0 − I0. With "given", births come at a rate b of their own,
        which a fit takes from the table's births.
    seasonal : bool
        Multiply β by 1 + amplitude × cos(2π (t − peak) / period), with those three parameters.

    Examples
    --------
    >>> epi.sir(births=True).reproduction_number()
    beta/(gamma + mu)
    >>> epi.sir(seasonal=True).parameters
    (beta, gamma, amplitude, period, peak, N, I0)
    """
    return _chain("SIR", _births(births), checks.flag("seasonal", seasonal))


def seir(*, births: bool | str = False, seasonal: bool = False) -> CompartmentModel:
    """Return `sir` with a latent stage E, which starts empty and is left by "onset" at rate σ E.

    Examples
    --------
    >>> epi.seir().parameters
    (beta, sigma, gamma, N, I0)
    """
    return _chain("SEIR", _births(births), checks.flag("seasonal", seasonal))


def sis(*, births: bool | str = False, seasonal: bool = False) -> CompartmentModel:
    """Return `sir` without immunity: recovery leads back to S, which always starts at N − I0.

    The class `SIS` is the same chain, with its exact laws.

    Examples
    --------
    >>> epi.sis().flows["recovery"]
    Flow(source=I, target=S, rate=I*gamma)
    """
    return _chain("SIS", _births(births), checks.flag("seasonal", seasonal))
