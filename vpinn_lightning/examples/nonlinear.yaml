# A ceramic fin, 8 cm by 2 cm, whose root is at 1,200 K. Its conductivity falls as 1 / u, and its
# tip and the outer half of its top radiate to surroundings at 300 K.
problem:
  mesh: {shape: square, cells: 6, bounds: [[0, 0.08], [0, 0.02]]}
  parameters: {emissivity: 0.8, stefan: 5.67e-8}
  diffusion: "36000 / u"
  boundary:
    - {group: left, dirichlet: 1200}
    - {group: top, where: "x > 0.04", neumann: "-emissivity * stefan * (u^4 - 300^4)"}
    - {group: right, neumann: "-emissivity * stefan * (u^4 - 300^4)"}
outputs:
  heat_flow: {flux: left}
training: {tolerance: 1e-3}
