# Robust least squares on six agents: the example of Cherukuri et al. (2022), Section V.
# The data is synthetic: v = u1 + 2 u2 + 3 u3 + u4 + noise, uniform on [-1, 1].
problem:
  kind: dro
  loss: squared
  decision: {lower: 0, upper: 5}   # bounds on the four weights and the intercept
ambiguity:
  radius: 0.01                     # how far the data may be moved, on average
  order: 1
  norm: 2
  support:                         # where it may move to; `hull` is the box around the samples
    lower: [-4, -4, -4, -4, -15]
    upper: [4, 4, 4, 4, 15]
data:
  file: regression.csv             # or `files`, one per agent
  target: v
network:
  topology: ring
  agents: 6
  extra_edges: [[0, 3]]
algorithm:
  name: admm
  tolerance: 1.0e-4
