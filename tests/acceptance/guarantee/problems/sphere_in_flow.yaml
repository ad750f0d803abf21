# The flow has no divergence, so the problem is coercive and has a bound.
problem:
  mesh: sphere_in_flow.msh
  coordinates: axisymmetric
  advection:
    - "30 * 0.75 * x * y * ((x^2 + y^2)^(-2.5) - (x^2 + y^2)^(-1.5))"
    - "30 * (1 - 0.75*(x^2 + 2*y^2)*(x^2 + y^2)^(-1.5) - 0.25*(x^2 - 2*y^2)*(x^2 + y^2)^(-2.5))"
  boundary:
    - {group: [bottom, right], dirichlet: 1}
    - {group: ball, dirichlet: 0}
outputs:
  uptake: {flux: ball}
training: {max_seconds: 60}
