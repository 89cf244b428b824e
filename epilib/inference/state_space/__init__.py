"""State_space."""
