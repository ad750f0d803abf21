"""The paper's loss: a sum of squares of residuals, which come from a list of terms."""
