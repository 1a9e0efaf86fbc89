seed: 0
problem:
  kind: dro
  decision:
    lower: -2.0
    upper: 2.0
    A:
    - [1.0, 1.0, 0.0]
    b: [0.3]
    sum: 0.2
    integer: false
  loss: {name: pinball, quantile: 0.7}
ambiguity:
  radius: 0.1
  folds: 5
  refine: false
  order: 1
  norm: 2
  support: hull
  integer: []
  inflate: false
data: {missing: error, file: ../numbers.csv, target: y, standardize: false,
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
algorithm: {name: newton, tolerance: 0.0001, checkpoint_every: 23}
