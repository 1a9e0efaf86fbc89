# Your own loss, written with CVXPY. The data is synthetic.
problem:
  kind: dro
  loss:
    python: own-loss.py:loss
    size: 3                        # the length of x
  decision: {lower: 0, upper: 5}
ambiguity:
  radius: 0.1
  support: {lower: 0, upper: 2}
data:
  file: usage.csv
network:
  topology: ring
  agents: 4
