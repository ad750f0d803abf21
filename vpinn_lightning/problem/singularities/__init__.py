"""Where a solution is singular, and in what way."""
