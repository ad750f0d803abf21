"""This benchmark times this package and five others to a true error."""
