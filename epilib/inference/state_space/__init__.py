"""A hidden process, its observation and the data: what every fit of a case series shares.

Start at `model`. It joins a `case_series` to an `observation` model and a form of `seasonality`,
and reads the user's values by `parameters` and `parameter_ranges`. After a fit, `plausibility`
reviews the maximum, `transmission` finds β(t), and `case_fit` is the result.
"""
