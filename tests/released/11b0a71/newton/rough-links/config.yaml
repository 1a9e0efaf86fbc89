seed: 0
problem:
  kind: dro
  decision: {lower: -.inf, upper: .inf, integer: false}
  loss: {name: hinge}
ambiguity:
  radius: 0.02
  folds: 5
  refine: false
  order: 1
  norm: 2
  support: hull
  label_cost: 1.0
  integer: []
  inflate: false
data: {missing: error, file: ../labels.csv, target: y, standardize: false,
  split: blocks}
network:
  topology: path
  agents: 2
  extra_edges: []
  directed: false
  loss: 0.2
  delay: 1
  asynchronous: false
  slowdown: {}
  clock: {latency: 0.001, bandwidth: 125000000.0, step: 5.0e-05, subproblem: 0.0015,
    entry: 3.0e-08, draw: 1.0e-06}
  timeout: 900.0
  masked: false
  log: false
algorithm: {name: newton, tolerance: 0.0001, checkpoint_every: 52}
