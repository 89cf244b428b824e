"""Tsir."""
