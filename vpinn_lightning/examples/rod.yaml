# The full operator in one dimension, with a Robin end.
problem:
  mesh: {shape: interval, cells: 8}
  diffusion: "1 + x"
  advection: 2
  reaction: 1
  exact: "exp(x) * sin(8*x)"
  boundary:
    - {group: left, dirichlet: exact}
    - {group: right, robin: {coefficient: 3, value: exact}}
