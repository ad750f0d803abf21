"""Systems of equations and elastic bodies: how accurate, how fast, and how well judged."""
