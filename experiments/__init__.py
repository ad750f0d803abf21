"""The scripts behind every figure in docs/results.md."""
