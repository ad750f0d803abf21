"""The law of a problem, which gives its flux and its net source at points."""
