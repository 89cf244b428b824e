"""Models that run in time.

`compartments` has the models made of flows, and is the place to start; `solvers` does their
numerics. `birth_death` is the stochastic SIS epidemic, and `kuramoto` the coupled oscillators.
"""
