# The paper's problem to a certified H1 error of 1e-7: the solution's seminorm is 2.39.
problem:
  mesh: {shape: square, cells: 12}
  exact: "tanh(2*(x^3 - y^4))"
model: {width: 26}
discretization: {test_degree: 4, quadrature: 12}
training: {tolerance: 4e-8}
