# A steel plate with a copper insert, hot on its left edge and cooled by water in its window.
problem:
  mesh: plate.msh
  diffusion: 45
  regions:
    - {group: copper, diffusion: 390}
  boundary:
    - {group: hot, dirichlet: 373.15}
    - {group: cooled, robin: {coefficient: 500, value: "500 * 293.15"}}
