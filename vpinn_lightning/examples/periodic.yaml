# The steel wall of a turning roller, unrolled: 300 mm round and 100 mm deep. A lamp heats one side
# and water cools the bore. Heat that the wall carries out on the right comes back in on the left.
problem:
  mesh: {shape: square, bounds: [[0, 0.3], [0, 0.1]]}
  parameters: {heat_capacity: 3.6e6, speed: 1e-3}
  diffusion: 45
  advection: ["heat_capacity * speed", 0]
  boundary:
    - {periodic: [left, right]}
    - {group: top, neumann: "5e4 * sin(pi * (x - 0.08) / 0.3)^8"}
    - {group: bottom, robin: {coefficient: 2000, value: "2000 * 293.15"}}
outputs:
  under_lamp: {point: [0.23, 0.1]}
training: {tolerance: 1e-3}
