"""The error of a system's solution: eta and an estimate for each unknown, and its outputs."""
