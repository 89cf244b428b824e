"""For each assignment, how a student's numbers are drawn and how each part is judged."""
