# A current of 1 A crosses a square film of 1 ohm per square, between two contacts. No potential is
# given anywhere, so the solution is the one with mean zero. `voltage` is the difference of the
# contacts' mean potentials.
problem:
  mesh: {shape: square, cells: 10}
  boundary:
    - {group: left, where: "0.4 < y < 0.6", neumann: -5}
    - {group: right, where: "0.4 < y < 0.6", neumann: 5}
    - {neumann: 0}
outputs:
  voltage: {integral: {group: [left, right], where: "0.4 < y < 0.6", weight: "10*x - 5"}}
training: {tolerance: 1e-3}
