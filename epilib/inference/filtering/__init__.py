"""Fits with process noise.

Start at `particle_filter`. Like `iterated_filtering` (through `if2`), it makes passes of
`particles`, whose compiled steps are in `bootstrap_kernel`. `laplace` approximates the same
likelihood without simulation, by `kalman`.
"""
