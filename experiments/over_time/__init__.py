"""The studies of problems over time."""
