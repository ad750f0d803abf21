"""Mesh files through meshio, with guards for what it lets pass, loses or never returns from."""
