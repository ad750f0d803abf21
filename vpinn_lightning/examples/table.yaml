# Seepage through a permeability that a table gives on 8 by 6 boxes. The mesh is cut along them.
problem:
  mesh: {shape: square, cells: 4, bounds: [[0, 4], [0, 3]]}
  parameters: {head: 2.5}
  fields:
    k: {file: table.csv, interpolation: nearest}
  diffusion: k
  boundary:
    - {group: left, dirichlet: head}
    - {group: right, dirichlet: 0}
outputs:
  inflow: {flux: left}
training: {tolerance: 1e-3}
