"""Posteriors of the models of case series.

Start at `fitting`. Its chains are in `metropolis`, and run on the particle filter's likelihood or
on that of the `odes`. The result is in `posterior`.
"""
