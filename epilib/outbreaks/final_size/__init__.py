"""The standard SIR epidemic, and the law of its final size.

Start at `standard_sir`. Its `final_size` goes to `ball` for exact results or many digits, and
otherwise to `in_doubles`, which chooses between the kernels of `recursions` and of
`large_population`. `asymptotics` has the limits for a large population, and `sellke` simulates.
"""
