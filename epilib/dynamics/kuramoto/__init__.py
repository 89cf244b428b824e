"""Kuramoto."""
