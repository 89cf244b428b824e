"""The time of each row, and the evenly spaced times of the table.

`time_axis` reads the first, with `dates` and `new_year`. `spacing` says whether times are even, and
`regular` makes them so, or says why it cannot.
"""
