"""Choosing a network with Optuna, by the estimator or by the bound."""
