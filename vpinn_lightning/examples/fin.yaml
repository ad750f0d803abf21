# A fin with an insulated tip. Its readings were drawn for m = 2.5 and base = 2, with a noise of 0.005.
problem:
  mesh: {shape: interval}
  parameters:
    m: {learn: 1, positive: true}
    base: {learn: 1}
  reaction: "m^2"
  boundary:
    - {group: left, dirichlet: base}
  measurements: {file: fin.csv, std: 0.005}
