# The paper's problem to a certified H1 error below 1e-10. The solution's seminorm is 2.39.
problem:
  mesh: {shape: square, cells: 8}
  exact: "tanh(2*(x^3 - y^4))"
training: {tolerance: 4e-11}
