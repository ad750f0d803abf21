"""Guaranteed bounds for plane linear elasticity, as docs/theory/elastic_bounds.md proves."""
