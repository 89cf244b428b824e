"""Infectious periods.

Start at `period`, which has what every period can do and the two kinds that users make. `families`
has the built-in ones, and `quadrature` integrates under a density.
"""
