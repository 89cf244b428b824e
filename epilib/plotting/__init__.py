"""Figures. This draws arrays, and knows no model.

`figures` has the style, and the text form that lets nbval test a picture. `plots` has what each
`.plot()` draws; those methods import it when called, so that Matplotlib loads only then.
"""
