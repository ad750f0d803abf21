"""The one solve: choose a model, train it, and go on to a tolerance. It knows no folder."""
