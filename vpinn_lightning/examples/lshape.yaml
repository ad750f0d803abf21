# The singular solution r^(2/3) sin(2 theta / 3) at a re-entrant corner, plus a smooth part.
problem:
  mesh: {shape: lshape, cells: 4}
  exact: "(x^2 + y^2)^(1/3) * cos(2/3 * atan2(-x - y, y - x)) + sin(x) * cos(2*y)"
