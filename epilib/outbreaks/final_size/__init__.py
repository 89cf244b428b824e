"""The standard SIR epidemic, and the law of its final size.

Start at `standard_sir`. Its `final_size` goes to `ball` for exact results or many digits, and
otherwise to `in_doubles`. That chooses between `recursions`, for special periods, and
`large_population`, whose kernel is in `transition`. `asymptotics` has the limits for a large
population, and `sellke` simulates.
"""
