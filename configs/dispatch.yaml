# Power flow with reserves, written in CVXPY. The grid and the wind's forecast errors are synthetic.
problem:
  kind: model
  python: dispatch.py:dispatch
ambiguity:
  radius: 0.2                      # in MW
  norm: 1
  support: {lower: [-50, -40], upper: [50, 40]}   # no farm gives less than nothing, or more than its size
data:
  file: wind.csv
network:
  topology: ring
  agents: 3
