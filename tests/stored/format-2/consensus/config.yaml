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
  loss: 0.0
  delay: 3
  asynchronous: false
  slowdown: {}
  timeout: 900.0
algorithm: {name: constraints_consensus, max_rounds: 12, epsilon: 0.1, delta: 1.0e-08,
  validation_samples: 10000}
