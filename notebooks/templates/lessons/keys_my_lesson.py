"""The answers to a lesson's exercises. Students need this file beside the lesson."""

from epilib.marking import Exercise

coverage = Exercise(
    right=lambda: (1 - 1 / 5) / 0.9,
    hint="What share of the population becomes immune?",
    mistakes={"that would do if the vaccine were perfect.": lambda: 1 - 1 / 5},
)
