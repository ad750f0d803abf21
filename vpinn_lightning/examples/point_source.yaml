# A well pumps 500 cubic metres a day from an aquifer between two rivers, and a second well puts
# 200 back. u is the water level in metres, and mu is the transmissivity.
problem:
  mesh: {shape: square, bounds: [[0, 1000], [0, 600]]}
  diffusion: 100
  point_sources:
    - {point: [350, 250], strength: -500}
    - {point: [750, 375], strength: 200}
  boundary:
    - {group: left, dirichlet: 0}
    - {group: right, dirichlet: 1}
    - {neumann: 0}
outputs:
  borehole: {point: [500, 100]}
  left_river: {flux: left}
training: {tolerance: 1e-3}
