"""Outbreaks in discrete generations: Greenwood, Reed-Frost, En'ko and any other escape formula.

Start at `model`, and `families` for the classical ones. The model hands its `escape.Definition` to
the rest: `arithmetic` chooses doubles, many digits or SymPy; `escape` makes the chain in that
arithmetic; and `forward_equation` moves probability through it, or for a large chain `in_doubles`.
`matrices`, `chains` and `simulation` give generating functions, the chance of a chain such as
1-2-1-0, and samples.
"""
