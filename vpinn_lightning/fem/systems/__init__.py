"""Finite elements for a system: its test functions, its weak form and its rough solution."""
