seed: 0
problem:
  kind: dro
  decision: {lower: -.inf, upper: .inf, integer: false}
  loss: {name: squared}
ambiguity:
  radius: 0.05
  folds: 5
  refine: true
  order: 2
  norm: 2
  support: none
  integer: []
  inflate: false
data:
  missing: impute
  file: t.csv
  target: y
  categorical: [dx, card, month]
  standardize: true
  split: blocks
algorithm: {name: newton, tolerance: 0.0001}
