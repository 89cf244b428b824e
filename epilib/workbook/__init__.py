"""What the lessons need: figures, widgets, exercises and the command line."""
