"""How true counts become reported ones.

Start at `reports`, which is what the user writes. Its noise is one of the `densities`, or a user's
own `pmf`, which `logarithms` rewrites so that it cannot underflow; `normal_mass` serves both.
`observed` binds one or several reports to a model and to the data.
"""
