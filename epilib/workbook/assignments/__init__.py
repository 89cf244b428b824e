"""The student's side of an assignment.

Start at `assignment`. A `paper` draws a student's numbers and lists the parts; a `handout` is their
copy of the notebook, with its record of the cells.
"""
