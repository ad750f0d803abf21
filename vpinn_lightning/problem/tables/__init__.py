"""Tables of values that expressions use by name.

A table is a polynomial on each of its convex pieces, as `table.py` says. `grids.py`, `simplices.py`
and `sites.py` are the three kinds, and `reading.py` makes them from what `columns.py` finds in a
file. `lines.py` and `segments.py` cut a mesh along the pieces, and `following.py` directs them.
`fields.py` joins a table to that mesh and makes it a node of expressions, and `ranges.py` encloses
such a node on simplices.
"""
