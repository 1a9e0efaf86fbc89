# An uncertain linear program on ten agents: the first row of Table 1 in Chamanbaz et al. (2017).
seed: 0
problem:
  kind: robust_lp
  random: {variables: 5, rows: 100}   # or `file`, `files`, or `cost` with `constraints`
  uncertainty: {interval: 0.2}        # each entry of A moves uniformly by up to 0.2
network:
  topology: random_regular
  agents: 10
  degree: 3
algorithm:
  name: constraints_consensus
  epsilon: 0.1                        # the answer is violated with at most this probability,
  delta: 1.0e-8                       # with confidence 1 - delta
