"""Quadrature, Lagrange spaces and the weak forms."""
