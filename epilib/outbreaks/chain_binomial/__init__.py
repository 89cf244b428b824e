"""Chain_binomial."""
