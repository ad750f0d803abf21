# A charged sphere in an electrolyte. By solve_bvp, slope = 9.93742426.
problem:
  mesh: {shape: interval, bounds: [[1, 21]]}
  diffusion: "x^2"
  source: "-x^2 * 0.5^2 * sinh(u)"
  boundary:
    - {group: left, dirichlet: 5}
outputs:
  slope: {flux: left}
  at2: {point: [2]}
training: {max_seconds: 60}
