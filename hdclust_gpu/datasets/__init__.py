"""Generators of data with known clusters, most of them from the papers."""
