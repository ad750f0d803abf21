"""The shapes that the geometry, the law and the data give a solution, found before training."""
