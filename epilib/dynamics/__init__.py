"""Models in continuous time: compartments, SIS extinction and Kuramoto oscillators."""
