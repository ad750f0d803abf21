"""The boundary conditions, and periodic pairs of sides."""
