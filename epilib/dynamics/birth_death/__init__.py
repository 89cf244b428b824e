"""Birth_death."""
