"""Outbreak_data."""
