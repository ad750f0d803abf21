# The disc has u(0) = 1 and the flux -4 pi. The mesh is a polygon of 16 sides.
problem: {mesh: disc16.msh, source: 4}
outputs: {centre: {point: [0, 0]}, q: {flux: rim}}
training: {max_epochs: 1}
