"""This package reads Abaqus input files. `reader` is the way in."""
