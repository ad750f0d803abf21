"""A family's reduced model: any member from a basis of trained solutions, with guaranteed bounds.

A member is u = K + sum of c_i u_i. The known part K has its Dirichlet data and its poles, the u_i
are trained solutions less their own known parts, and Galerkin's method gives the c_i. Its
certificate is that of a single solve, with the finite-element function, the equilibrated flux and
the adjoints each taken from a small basis too. docs/theory/family_bounds.md has the method.
"""
