# Optima from central solves that share no code with this project, good to 1e-5 of their size.
# Each x is one minimiser, to about three decimals. All the data in this folder is synthetic.
regression:
  optimum: 1.8693806
  x: [1.0003, 1.8289, 2.8586, 1.0452, 0.0723]
regression-wide-ball:
  optimum: 26.315455
  x: [0.1585, 0.2281, 1.0964, 0.261, 0.0]
regression-order-2:
  optimum: 2.9607714
  x: [1.1361, 1.883, 2.8457, 1.1337, 0.0962]
regression-cvar:
  optimum: 8.5337642
  x: [0.9667, 1.6977, 2.8166, 1.0378, 0.0061]
absolute:
  optimum: 5.411158
  x: [0.1055, 0.2728, 0.399, 0.1606, -0.0113]
huber:
  optimum: 1.7122756
  x: [0.8854, 1.7542, 2.8258, 0.9605, 0.136]
logistic:
  optimum: 0.53856657
  x: [1.0229, -0.6953, 0.3529, -0.2236, 0.1598, -0.2873]
hinge:
  optimum: 0.59735647
  x: [1.0455, -0.5607, 0.2679, -0.0606, 0.1621, -0.279]
newsvendor:
  optimum: -20.240003
  x: [12.2606, 12.3722]
newsvendor-one-cluster:
  optimum: -43.465064
  x: [21.106, 17.6395]
portfolio:
  optimum: -0.10614336
  x: [0.0, 0.0, 0.0, 0.0509, 0.156, 0.1623, 0.1623, 0.1438, 0.1623, 0.1623]
chance:
  optimum: -13.525579
  x: [1.8902, 1.185, 1.2461]
robust-lp: {nominal: -0.9128908, worst_case: -0.6547188, violation_at_most: 0.1}
