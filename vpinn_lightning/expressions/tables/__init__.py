"""Tables of values that expressions use by name.

A table is a polynomial on each of its convex pieces, as `table.py` says. `grids.py`, `simplices.py`
and `sites.py` are the three kinds, and `reader.py` makes them from a file. `fields.py` joins a
table to a mesh that `problem/cutting/` has cut along the pieces, and makes it a node of
expressions. `ranges.py` encloses such a node on simplices.
"""
