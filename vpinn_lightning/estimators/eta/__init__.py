"""The paper's a posteriori estimator eta."""
