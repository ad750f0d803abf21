# The solution is not constant: its energy norm is 1/sqrt(24) = 0.204, and u(0.5) = 300.125.
problem:
  mesh: {shape: interval}
  source: 1
  exact: "300 + x*(1-x)/2"
  regions: [{where: "x > 0.5", diffusion: 1e16, source: 0, exact: 300.125}]
  boundary: [{group: left, dirichlet: 300}]
training: {max_epochs: 1, tolerance: 1e-6}
