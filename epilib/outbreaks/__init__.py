"""Single outbreaks in closed populations."""
