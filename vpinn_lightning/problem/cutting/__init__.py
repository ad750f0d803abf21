"""Cutting a mesh so that it follows each `where`, and the pieces of each table.

`level_sets.py` takes a condition apart into level sets, and `selectors.py` says which cells and
facets are in doubt. `level_set_cutter.py` cuts along one level set at a time, `conforming_mesh.py`
directs all three, and `deviations.py` measures what the cut mesh still misses. For tables,
`table_pieces.py` directs `grid_planes.py` and `segments.py`.
"""
