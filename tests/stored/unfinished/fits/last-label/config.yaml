seed: 0
problem:
  kind: dro
  decision: {lower: -.inf, upper: .inf, integer: false}
  loss: {name: logistic}
ambiguity:
  radius: auto
  radii: [0.0, 0.03, 0.1, 0.3]
  folds: 2
  refine: true
  validation: folds
  order: 1
  norm: 2
  support: none
  integer: []
  inflate: false
data: {missing: impute, file: ../../t.csv, target: y, standardize: true, split: blocks}
algorithm: {name: newton, tolerance: 0.0001, checkpoint_every: 10}
