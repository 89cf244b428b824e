"""What everything uses. It imports nothing else of the package.

`checks` vets arguments, `symbolic` goes between numbers, SymPy and code, and `precision` confirms
digits. `variates` draws random numbers in compiled code, and `vector_variates` many at once;
`threads` runs that code on every core. `progress` and `interrupts` keep long work visible and
stoppable.
"""
