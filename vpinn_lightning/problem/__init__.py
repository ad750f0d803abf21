"""A boundary-value problem on a mesh: its law, its conditions and its singularities."""
