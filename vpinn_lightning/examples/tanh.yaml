# The paper's problem, with our defaults.
problem:
  mesh: {shape: square, cells: 8}
  exact: "tanh(2*(x^3 - y^4))"
