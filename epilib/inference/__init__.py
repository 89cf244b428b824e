"""Fitting models to data.

`estimation` has what any likelihood needs, and `state_space` joins a model to a series of cases;
start there. The methods are in `outbreak_data` (final sizes and chains), `tsir`, `matching` (to
trajectories, gradients or spectra) and `filtering` (with process noise). `study` compares them.
"""
