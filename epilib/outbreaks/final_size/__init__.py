"""Final_size."""
