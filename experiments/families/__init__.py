"""Four families, checked against scikit-fem and set beside pyMOR."""
