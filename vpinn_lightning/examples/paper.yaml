# The set-up of Berrone, Canuto and Pintore (section 4), on 32 cells a side.
problem:
  mesh: {shape: square, cells: 32}
  exact: "tanh(2*(x^3 - y^4))"
model: {width: 50, depth: 3, activation: tanh, trial: distance}
discretization: {test_degree: 1, quadrature: 3}
training: {loss: euclidean}
