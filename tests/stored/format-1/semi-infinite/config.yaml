seed: 0
problem:
  kind: sip
  decision: {lower: -.inf, upper: .inf, integer: false}
  python: ../line.py:share
  size: 1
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
algorithm: {name: admm, max_rounds: 12, tolerance: 0.0001, variant: default}
