seed: 0
problem:
  kind: dro
  decision: {lower: -.inf, upper: .inf, integer: false}
  loss: {name: absolute}
ambiguity:
  radius: 0.1
  folds: 5
  refine: false
  order: 1
  norm: 2
  support: none
  integer: []
  inflate: false
data:
  missing: error
  files: [../site-0.csv, ../site-1.csv, ../site-2.csv]
  target: v
  standardize: false
  split: blocks
network:
  topology: ring
  extra_edges: []
  directed: false
  loss: 0.0
  delay: 0
  asynchronous: false
  slowdown: {}
  timeout: 900.0
  masked: true
  log: false
algorithm: {name: newton, max_rounds: 60, tolerance: 0.0001, checkpoint_every: 17}
