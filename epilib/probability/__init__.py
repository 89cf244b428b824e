"""Results that several models return.

`distribution` is a law on the whole numbers, and `transition_matrix` a labelled Markov chain with
its communicating classes.
"""
