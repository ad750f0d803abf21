# A square plate whose sides are held at 75, 50, 0 and 0 degrees, so that the data jump at three
# corners. By symmetry, the temperature at its centre is the mean of the four, which is 31.25.
problem:
  mesh: {shape: square, bounds: [[-1, 1], [-1, 1]]}
  boundary:
    - {group: left, dirichlet: 75}
    - {group: bottom, dirichlet: 50}
    - {group: [right, top], dirichlet: 0}
outputs:
  centre: {point: [0, 0]}
training: {tolerance: 1e-3}
