"""A hidden process, its observation and the data: what every fit of a case series shares.

Start at `model`, which solves and scores what `specification` has read from a fit's arguments: a
`case_series`, an `observation` model, a form of `seasonality`, and the user's values (by
`parameters` and `parameter_ranges`). What follows a fit is in `results`.
"""
