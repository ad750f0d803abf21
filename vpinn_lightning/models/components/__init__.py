"""The functions beside the network, in whose coefficients the model is linear."""
