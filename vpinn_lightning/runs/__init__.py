"""A solve with its result folder and its MLflow run, and the commands that are made of solves."""
