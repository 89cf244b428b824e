"""Simulating a compartment model in whole people: event by event, or in fixed steps.

`runs` holds the kernels and shares the runs among threads. `gillespie` writes each model's loop
over events, from the pieces in `branchless`.
"""

from epilib.dynamics.solvers.simulation.runs import fault, simulate

__all__ = ["fault", "simulate"]
