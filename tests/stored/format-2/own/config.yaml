seed: 0
problem:
  kind: dro
  decision: {lower: -.inf, upper: .inf, integer: false}
  loss: {name: huber, delta: 0.3}
ambiguity:
  radius: 0.0
  folds: 5
  refine: false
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
  loss: 0.3
  delay: 2
  asynchronous: false
  slowdown: {}
  clock: {latency: 0.001, bandwidth: 125000000.0, step: 5.0e-05, subproblem: 0.0015,
    entry: 3.0e-08, draw: 1.0e-06}
  timeout: 900.0
algorithm:
  name: own
  max_rounds: 12
  tolerance: 0.0001
  python: ../descent.py:Descent
  options: {}
  checkpoint_every: 11
