"""Kuramoto's coupled oscillators.

Start at `model`. `mean_field` derives the limit of infinitely many, and `splitting` integrates a
finite number.
"""
