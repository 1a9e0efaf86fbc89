# Order whole units of two products, with the demands reduced to five centroids. The data is synthetic.
problem:
  kind: dro
  loss: {name: newsvendor, cost: [4, 5], price: [5, 6.5]}
  decision: {lower: 0, upper: 40, integer: true}
ambiguity:
  radius: 0.5
  support: {lower: 0, upper: 40}
  clusters: 5                      # or `auto`
data:
  file: demand.csv
algorithm:
  name: reformulation
