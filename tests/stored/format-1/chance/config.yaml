seed: 0
problem:
  kind: chance
  decision: {lower: 0.0, upper: .inf, integer: false}
  cost: [1.0, 2.0]
  constraint:
    name: max_affine
    pieces:
    - a: [1.0, 0.0, 0.0]
      c: [-1.0, 0.0]
      b: 0.0
    - a: [0.0, 0.0, 1.0]
      c: [-1.0, -3.0]
      b: 0.0
  alpha: 0.25
  approximation: cvar
  margin: 0.0
ambiguity:
  radius: 0.1
  folds: 5
  order: 1
  norm: 2
  support: hull
  integer: []
  inflate: false
data: {missing: error, file: ../samples.csv, standardize: false,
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
algorithm: {name: admm, max_rounds: 22, tolerance: 0.0001, checkpoint_every: 20, variant: default}
