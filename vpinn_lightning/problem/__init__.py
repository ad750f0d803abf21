"""Expressions, coefficients and boundary conditions."""
