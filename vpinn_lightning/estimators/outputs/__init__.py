"""Guaranteed intervals for the outputs of a solution, from their adjoint problems."""
