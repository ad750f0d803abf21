"""A family of problems: the ranges of its parameters, and its data as functions of them."""
