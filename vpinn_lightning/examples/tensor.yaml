# A carbon-fibre panel, 40 mm by 20 mm, with a chip on its lower face and water on its upper one.
# It conducts best along its fibres, which run at 45 degrees, so the heat goes up and to the right.
problem:
  mesh: {shape: square, bounds: [[0, 0.04], [0, 0.02]]}
  parameters: {along: 7, across: 0.8}
  diffusion:
    - ["(along + across) / 2", "(along - across) / 2"]
    - ["(along - across) / 2", "(along + across) / 2"]
  boundary:
    - {group: bottom, where: "0.005 < x < 0.015", neumann: 1e4}
    - {group: top, robin: {coefficient: 2000, value: "2000 * 293.15"}}
    - {neumann: 0}
outputs:
  chip: {mean: {group: bottom, where: "0.005 < x < 0.015"}}
training: {tolerance: 1e-3}
