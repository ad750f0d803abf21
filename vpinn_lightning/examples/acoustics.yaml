# The sound pressure in a rigid channel, 1.2 m by 0.4 m, at 1.5 kHz. A loudspeaker in the left wall
# drives it, the right end is open, and the air beyond x = 0.75 is hot. The reaction is
# -(omega / c)^2 / rho and the diffusion is 1 / rho. There is no bound, so read `estimate`.
problem:
  mesh: {shape: square, bounds: [[0, 1.2], [0, 0.4]]}
  diffusion: "1 / 1.2"
  reaction: "-(2*pi*1500 / 343)^2 / 1.2"
  regions:
    - {where: "x > 0.75", diffusion: "1 / 0.8", reaction: "-(2*pi*1500 / 420)^2 / 0.8"}
  boundary:
    - {group: left, neumann: "50 * cos(pi*y / 0.8)^4"}
    - {group: right, dirichlet: 0}
    - {group: [bottom, top], neumann: 0}
outputs:
  microphone: {point: [0.5, 0.3]}
  open_end: {flux: {group: right}}
