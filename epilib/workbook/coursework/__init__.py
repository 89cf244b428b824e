"""The assignments as a student meets them: their numbers, their tests and the self-check."""
