"""The paper's estimator, the guaranteed bounds and the true error."""
