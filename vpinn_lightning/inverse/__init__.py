"""Learning a problem's unknown parameters and fields from measurements of its solution.

The PDE is a constraint and no penalty, so it has no weight. Between two epochs the unknowns move to
fit the neural model's values at the sensors, and the next epoch trains the model for the new data.
"""
