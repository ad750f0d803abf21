# The paper's problem to a certified relative error below 1e-7.
problem:
  mesh: {shape: square, cells: 12}
  exact: "tanh(2*(x^3 - y^4))"
model: {width: 26}
discretization: {test_degree: 4, quadrature: 12}
training: {tolerance: 7e-8}
