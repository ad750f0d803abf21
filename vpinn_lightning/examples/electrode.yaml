# A stripline: a thin conductor at 1 V inside a grounded shield. The group `strip` is a line inside
# the mesh. The flux from both of its faces is the capacitance per length, over the permittivity.
problem:
  mesh: electrode.msh
  boundary:
    - {group: strip, dirichlet: 1}
    - {group: shield, dirichlet: 0}
outputs:
  capacitance: {flux: strip}
training: {tolerance: 1e-3}
