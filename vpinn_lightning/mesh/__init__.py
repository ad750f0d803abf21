"""Simplex meshes: topology, shapes, files, refinement and point location."""
