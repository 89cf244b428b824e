"""The stochastic SIS epidemic, as a birth-death chain.

Start at `sis`. `quasi_stationary` has that law and the mean first-passage times, `master_equation`
the law at a time, and `extinction_time` the law of the end. `asymptotics` derives the limits for a
large population, and `gillespie` simulates.
"""
