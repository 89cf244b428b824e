"""Kuramoto's model for infinitely many oscillators, derived once by SymPy.

These are the self-consistency equation of Kuramoto (1975) and the reduction of Ott and Antonsen
(2008, Chaos 18).
"""

from functools import cache

import sympy as sp

COUPLING, WIDTH, ORDER, TIME = sp.symbols("K gamma r t", positive=True)
_OMEGA = sp.Symbol("omega")
_LORENTZIAN = WIDTH / (sp.pi * (_OMEGA**2 + WIDTH**2))


@cache
def _self_consistency() -> sp.Expr:
    """Return K ∫ cos²θ g(K r sin θ) dθ over the locked phases, which must equal 1."""
    theta, u, c = sp.symbols("theta u c", positive=True)
    locked = sp.cos(theta) ** 2 * _LORENTZIAN.subs(_OMEGA, COUPLING * ORDER * sp.sin(theta))
    # With u = tan θ the integrand is rational, and c² = γ² + K² r² keeps its poles simple.
    rational = locked.subs(theta, sp.atan(u)) * sp.atan(u).diff(u)
    rational = sp.factor(rational.subs(ORDER**2, (c**2 - WIDTH**2) / COUPLING**2))
    parts = sp.Add.make_args(sp.apart(rational, u))
    integral = sp.factor(sum(2 * sp.integrate(part, (u, 0, sp.oo)) for part in parts))
    return COUPLING * integral.subs(c, sp.sqrt(WIDTH**2 + COUPLING**2 * ORDER**2))


@cache
def critical_coupling() -> sp.Expr:
    """Return the coupling at which a solution branches off from r = 0."""
    (coupling,) = sp.solve(_self_consistency().subs(ORDER, 0) - 1, COUPLING)
    return coupling


@cache
def squared_order() -> sp.Expr:
    """Return r² on that branch."""
    square = sp.Symbol("s")
    (root,) = sp.solve(_self_consistency().subs(ORDER**2, square) - 1, square, check=False)
    return sp.expand(root)


@cache
def ott_antonsen() -> sp.Expr:
    """Return dr/dt when the phases at each frequency keep the form of a Poisson kernel."""
    z, a, b = sp.symbols("z a b")  # z = exp(iθ); a is its mean at one frequency, b the conjugate
    velocity = _OMEGA + COUPLING * ORDER * (1 / z - z) / (2 * sp.I)
    density = 1 + a / (z - a) + b * z / (1 - b * z)
    # d E[z] / dt = E[i z dθ/dt], and E[z^k] is the residue of z^(k−1) × density at z = a.
    slope = sp.cancel(sp.I * velocity * density * (z - a)).subs(z, a)
    # Averaging over the Lorentzian picks out its pole, where a is the order parameter.
    (pole,) = (w for w in sp.solve(1 / _LORENTZIAN, _OMEGA) if sp.im(w).is_positive)
    return sp.factor(sp.cancel(slope).subs({_OMEGA: pole, a: ORDER}))


@cache
def inverse_square_equation() -> tuple[sp.Expr, sp.Expr]:
    """Return λ and c such that y = 1 / r² obeys the linear equation dy/dt = c − λ y."""
    y = sp.Symbol("y", positive=True)
    slope = sp.expand(((ORDER**-2).diff(ORDER) * ott_antonsen()).subs(ORDER, 1 / sp.sqrt(y)))
    return -slope.coeff(y, 1), slope.coeff(y, 0)
