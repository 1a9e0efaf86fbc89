seed: 0
problem:
  kind: dro
  decision: {lower: -.inf, upper: .inf, integer: false}
  loss: {name: squared}
ambiguity:
  radius: 0.05
  folds: 5
  refine: false
  order: 2
  norm: 2
  support: none
  integer: []
  inflate: false
data:
  missing: error
  file: ../t.csv
  target: y
  exclude: [dx, card, mass]
  categorical: [month]
  standardize: true
  split: blocks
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
algorithm: {name: admm, max_rounds: 12, tolerance: 0.0001, checkpoint_every: 5, variant: default}
