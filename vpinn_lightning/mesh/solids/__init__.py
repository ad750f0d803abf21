"""Meshes of shapes and of STEP files, which Netgen makes in a process of its own."""
