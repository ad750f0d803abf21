"""Many trainings of one problem: a search for a network with Optuna, or a comparison on a grid."""
