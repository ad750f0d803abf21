"""Laws that depend on the solution u.

A problem's materials and conditions hold its linear part, and each may have a `Nonlinearity`
besides. `linear_part.py` splits the user's data in that way, `extension.py` defines each law for
every u, `monotonicity.py` establishes what the bounds need, and `law.py` evaluates the whole.
A flux that is more than mu(x, u) grad u has `flux_terms.py`, `strong_monotonicity.py` and
`flux_law.py` for those same steps.
"""
