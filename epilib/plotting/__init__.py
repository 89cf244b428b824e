"""Figures. This draws arrays, and knows no model.

`figures` has the style and a figure's text form, and `figure_data` what `epilib check` compares.
`plots` has what each `.plot()` draws; those methods import it when called, so that Matplotlib loads
only then. `diagrams` draws boxes and arrows, and `flow_diagram` places a compartment model's.
`frames` draws a widget's pictures quickly.
"""
