seed: 0
problem:
  kind: robust_lp
  decision: {lower: -.inf, upper: .inf, integer: false}
  random: {variables: 2, rows: 10}
  uncertainty:
    gaussian: {A: 0.1, b: 0.0}
  box: 0.01
network:
  topology: ring
  agents: 3
  extra_edges: []
  directed: false
  loss: 0.3
  delay: 2
  asynchronous: true
  slowdown: {}
  clock: {latency: 0.001, bandwidth: 125000000.0, step: 5.0e-05, subproblem: 0.0015,
    entry: 3.0e-08, draw: 1.0e-06}
  timeout: 900.0
algorithm: {name: constraints_consensus, max_rounds: 7, epsilon: 0.1, delta: 1.0e-08,
  validation_samples: 10000, checkpoint_every: 3}
