# Gradient tracking on plain least squares, which is smooth and strongly convex. The data is synthetic.
problem:
  loss: squared
ambiguity:
  radius: 0
  support: none
data:
  file: regression.csv
  target: v
network:
  topology: ring
  agents: 6
  extra_edges: [[0, 3]]
algorithm:
  python: gradient-tracking.py:GradientTracking
  start: cold                      # from x = 0, and not from the pooled least-squares point
  options: {step: 0.03}            # in the data's units, so other data needs another
  max_rounds: 300
