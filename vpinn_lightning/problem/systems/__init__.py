"""Several unknowns under one general law, of which linear elasticity is a case."""
