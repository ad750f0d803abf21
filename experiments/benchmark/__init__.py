"""Wall time to a true H1 error: this package beside DeepXDE, ScimBa and scikit-fem."""
