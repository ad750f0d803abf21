"""The conditions on the boundary and inside the domain, and periodic pairs of sides."""
