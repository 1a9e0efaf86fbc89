# Your own semi-infinite program. This one is TFI2 from the CUTEst collection; its optimum is 0.6490421.
problem:
  kind: sip
  python: semi-infinite.py:share   # share(agent, agents) gives one agent's cost and constraints
  size: 3                          # the number of shared variables
  decision: {lower: -10, upper: 10}
network:
  topology: ring
  agents: 4
