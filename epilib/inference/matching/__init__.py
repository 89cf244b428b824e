"""Fits without a filter.

Start at `trajectory`, whose likelihood and starts are in `trajectory_search`. `gradient` (with
`gradient_regression`) matches slopes, `spectral` matches periodograms, and `generalised_profiling`
(with `collocation`) lets the states bend.
"""
