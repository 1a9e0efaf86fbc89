# Make the most of three products, while a shared resource holds out with probability 90%. The data is synthetic.
problem:
  kind: chance
  cost: [-3, -4, -2.5]
  constraint:                      # it is broken where x'A sample + b > 0
    name: max_affine
    pieces:
      - {A: [[1, 0, 0], [0, 2, 0], [0, 0, 1]], b: -10}
  alpha: 0.1
  decision: {lower: 0, upper: 10}
ambiguity:
  radius: 0.02
  support: {lower: 0, upper: 2}
data:
  file: usage.csv
network:
  topology: ring
  agents: 4
