"""What is made of a model once it has been fitted.

`case_fit` is the result that users see. `plausibility` reviews the maximum, `transmission` finds
β(t), and `prediction` simulates and forecasts.
"""
