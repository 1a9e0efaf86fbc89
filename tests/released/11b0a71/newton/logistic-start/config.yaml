seed: 0
problem:
  kind: dro
  decision: {lower: -.inf, upper: .inf, integer: false}
  loss: {name: logistic}
ambiguity:
  radius: 0.1
  folds: 5
  refine: false
  order: 1
  norm: 1
  support: {lower: -1.5, upper: 1.5}
  integer: []
  inflate: false
data: {missing: error, file: ../labels.csv, target: y, standardize: false,
  split: blocks}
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
  masked: false
  log: false
algorithm: {name: newton, tolerance: 0.0001, checkpoint_every: 5}
