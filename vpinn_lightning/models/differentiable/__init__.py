"""A solution in torch's own operations, for autograd, `torch.func` and export.

The estimators sample the same function through NumPy, which is faster and stops at second
derivatives. Tests hold the two together.
"""
