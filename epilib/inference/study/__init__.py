"""Simulation studies.

Start at `study`. `workers` runs the fits, `storage` saves them, and `fingerprints` tells whether
saved ones belong to the same design.
"""
