# A steel disc, 10 mm in radius and 5 mm thick, under a laser beam of 10 W. Its base is held at room
# temperature and air cools its rim. x is the radius, and the axis x = 0 needs no condition.
problem:
  mesh: {shape: square, bounds: [[0, 0.01], [0, 0.005]]}
  coordinates: axisymmetric
  parameters: {power: 10, w: 0.002}
  diffusion: 16
  boundary:
    - {group: top, neumann: "power / (pi * w^2) * exp(-(x / w)^2)"}
    - {group: bottom, dirichlet: 293.15}
    - {group: right, robin: {coefficient: 100, value: "100 * 293.15"}}
outputs:
  hottest: {point: [0, 0.005]}
  base: {flux: bottom}
training: {tolerance: 1e-3}
