# Two stages: open and stock depots now, and ship once the demand is known. The orders are synthetic.
problem:
  kind: model
  python: depots.py:depots
ambiguity:
  radius: 4                        # in pallets: each town's order in each week may be off by so many
  order: inf
  norm: inf
  support: {lower: 0, upper: 100}
data:
  file: orders.csv
network:
  topology: ring
  agents: 3
