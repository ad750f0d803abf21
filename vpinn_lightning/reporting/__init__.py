"""Plots, tables and VTU files."""
