"""The scripts behind every figure in docs/reference/measurements.md."""
