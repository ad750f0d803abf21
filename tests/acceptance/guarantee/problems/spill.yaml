# As written, the flux is -1.2. Without what spills onto the sides, it is -1.
problem:
  mesh:
    shape: square
    cells: 4
    bounds:
    - [0, 1]
    - [0, 1]
  boundary:
  - {where: y>0.9, neumann: 1}
  - {group: bottom, dirichlet: 0}
outputs:
  q: {flux: bottom}
