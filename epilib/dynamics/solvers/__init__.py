"""Compiled numerics for any set of flows.

Start at `compiled_model`, which turns formulas into machine code through `codegen` and
`interval_arithmetic`. A `schedule` holds the times, parameters and start of one run. `odes` solves
it, by `dop853` or `radau`. `simulation` runs it in whole people, by events or in the steps of
`euler_multinomial`.
"""
