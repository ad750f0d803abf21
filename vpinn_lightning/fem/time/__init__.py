"""Finite elements over time: forms at several instants, and Radau's collocation method."""
