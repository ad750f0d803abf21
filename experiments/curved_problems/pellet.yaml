# Michaelis-Menten uptake in a sphere. By solve_bvp, u(0) = 0.02279135 and the uptake is 4 pi * 2.62375425.
problem:
  mesh: {shape: interval}
  coordinates: spherical
  source: "-10 * u / (u + 0.1)"
  boundary:
    - {group: right, dirichlet: 1}
outputs:
  centre: {point: [0]}
  uptake: {flux: right, tolerance: 1e-4}
