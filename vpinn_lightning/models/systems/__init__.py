"""One network for all the unknowns of a system, and the solution that it stands for."""
