"""Models made of flows between compartments.

Start at `model`. `definition` checks what a user writes, and `display` shows it. `equilibria` (with
`elimination`) and `next_generation` derive the steady states and R₀. `standard_models` has SIR,
SEIR and SIS, and `renewal` the renewal model. `covariates` lets a parameter change linearly.
"""
