"""The model, which is a network with components beside it, and the trial spaces made of it."""
