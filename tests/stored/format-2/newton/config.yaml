seed: 0
problem:
  kind: dro
  decision: {lower: -.inf, upper: .inf, integer: false}
  loss: {name: absolute}
ambiguity:
  radius: 0.1
  folds: 5
  order: 1
  norm: 2
  support: hull
  integer: []
  inflate: false
data: {missing: error, file: ../offsets.csv, target: v,
  standardize: false, split: blocks}
network:
  topology: path
  agents: 2
  extra_edges: []
  directed: false
  loss: 0.0
  delay: 0
  asynchronous: false
  slowdown: {}
  timeout: 900.0
algorithm: {name: newton, max_rounds: 30, tolerance: 0.0001, checkpoint_every: 17}
