"""Cutting a mesh so that it follows the `where` of each region and each boundary entry.

`levels.py` takes a condition apart into level sets, `selectors.py` says which cells and facets are
in doubt, `knife.py` cuts along one level set at a time, and `following.py` directs all three.
`deviations.py` measures what the cut mesh still misses.
"""
