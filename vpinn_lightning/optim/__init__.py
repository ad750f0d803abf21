"""The optimisers, which see the loss as a vector of residuals with its Jacobian."""
