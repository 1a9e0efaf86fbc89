seed: 0
problem:
  kind: dro
  decision: {lower: -.inf, upper: .inf, integer: false}
  loss: {name: logistic}
ambiguity:
  radius: 0.02
  folds: 5
  refine: true
  validation: folds
  order: 1
  norm: 2
  support: none
  integer: []
  inflate: false
data: {missing: impute, file: shops.csv, target: y, standardize: true, split: blocks}
algorithm: {name: newton, tolerance: 0.0001}
