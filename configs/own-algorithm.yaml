# An agent of your own, on the problem of the regression example. The data is synthetic.
problem:
  loss: squared
  decision: {lower: 0, upper: 5}
ambiguity:
  radius: 0.01
  support: {lower: [-4, -4, -4, -4, -15], upper: [4, 4, 4, 4, 15]}
data:
  file: regression.csv
  target: v
network:
  topology: ring
  agents: 6
  extra_edges: [[0, 3]]
algorithm:
  python: own-algorithm.py:Subgradient
  options: {step: 0.3}             # passed to the class
  max_rounds: 300
  tolerance: 0.01                  # the result is optimal only if it is proven to be this close
