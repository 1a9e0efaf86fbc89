# A portfolio with a cap on its risk, written in CVXPY. The monthly returns are synthetic.
problem:
  kind: model
  python: portfolio.py:portfolio
ambiguity:
  radius: 0.002
  support: none
data:
  file: returns.csv
  features: [bills, bonds, property, shares, ventures]   # in the order of the model's Uncertain
network:
  topology: ring
  agents: 3
