"""The time-series SIR model.

Start at `fitting`. `reconstruction` finds the susceptibles, by one of the `smoothers`, and
`regression` the transmission rates. `simulation` runs a fit forwards, and `bootstrap` gives the
intervals, here and for gradient matching.
"""
