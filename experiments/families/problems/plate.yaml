# The example `plate`, with both conductivities and the cooling coefficient as parameters.
problem:
  mesh: ../../../vpinn_lightning/examples/plate.msh
  parameters: {k_steel: [15, 60], k_copper: [200, 400], h: {range: [50, 5000], scale: log}}
  diffusion: k_steel
  regions:
    - {group: copper, diffusion: k_copper}
  boundary:
    - {group: hot, dirichlet: 373.15}
    - {group: cooled, robin: {coefficient: h, value: "h * 293.15"}}
outputs:
  heat_flow: {flux: hot}
  copper: {mean: copper}
training: {tolerance: 1e-3}
