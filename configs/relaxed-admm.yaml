# An agent that needs no resending, on lossy links and at its own pace. The data is synthetic.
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
  loss: 0.3
  asynchronous: true
  clock: {latency: 0.001}          # simulated time, which makes the run repeatable
algorithm:
  python: relaxed-admm.py:RelaxedAdmm
  max_rounds: 200
  tolerance: 0.001
