"""Solves, convergence studies, searches and adaptive runs."""
