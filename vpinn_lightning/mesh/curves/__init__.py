"""Curved cells: a fixed map from a flat mesh to the true domain, and the ways to make one."""
