seed: 0
problem:
  kind: dro
  decision: {lower: -.inf, upper: .inf, integer: false}
  loss: {name: squared}
ambiguity:
  radius: 0.1
  folds: 5
  order: 2
  norm: 2
  support: none
  integer: []
  inflate: false
data: {missing: error, file: ../samples.csv, target: v,
  standardize: true, split: blocks}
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
algorithm: {name: admm, max_rounds: 16, tolerance: 0.0001, checkpoint_every: 14, variant: default}
