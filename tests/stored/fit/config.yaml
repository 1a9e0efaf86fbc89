seed: 0
problem:
  kind: dro
  decision: {lower: -.inf, upper: .inf, integer: false}
  loss: {name: squared}
ambiguity:
  radius: auto
  folds: 5
  refine: true
  validation: folds
  order: 2
  norm: 2
  support: none
  integer: []
  inflate: false
data: {missing: impute, file: table.csv, target: cost, standardize: true,
  split: blocks}
algorithm: {name: newton, tolerance: 0.0001}
