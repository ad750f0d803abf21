"""Estimates that guarantee nothing, for where to refine and for where no bound holds."""
