"""One way to judge an answer, for exercises and assignments.

Start at `comparisons`, which sets numbers, formulas and samples against the truth. `trials` calls a
student's function, and marks a part of an assignment. `exercise` has the lessons' `check`.
`sealing` keeps a hidden test's inputs in.
"""
