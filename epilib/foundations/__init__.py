"""What every model stands on: distributions, argument checks and SymPy-to-code."""
