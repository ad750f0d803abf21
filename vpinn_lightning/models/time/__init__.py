"""A network over space and time for each window, and the solution that they make up."""
