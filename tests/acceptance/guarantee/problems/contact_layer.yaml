# A contact as a layer of 1 um. hot_end = 5.999995, before = 2.495 and after = 3.504995.
problem:
  mesh: {shape: square, bounds: [[0, 1], [0, 0.4]]}
  diffusion: 200
  regions:
    - {where: "0.5 < x < 0.500001", diffusion: "1000 * 1e-6"}
  boundary:
    - {group: left, dirichlet: 0}
    - {group: right, neumann: 1000}
outputs:
  hot_end: {mean: right, tolerance: 1e-3}
  before: {point: [0.499, 0.2]}
  after: {point: [0.501, 0.2]}
training: {max_seconds: 60}
