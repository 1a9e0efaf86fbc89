# Between them, these use every config key and every named value that has been released.
- seed: 3
  problem:
    kind: dro
    loss: {name: huber, delta: 2}
    risk: {cvar: 0.5}
    decision: {lower: 0, upper: [1, 2], A: [[1, 1]], b: [2], sum: 1, integer: false}
  ambiguity:
    {radius: auto, radii: [0, 1], folds: 3, order: 2, norm: 1, integer: [a], support: {lower: 0, upper: 9, A: [[1, 1]], b: [9]}}
  data:
    {file: a.csv, target: y, features: [a], standardize: true, split: shuffled, missing: drop, separator: tab,
     decimal: ",", header: true, skip_rows: 1, skip_last: 1, encoding: utf-8, sheet: first}
  network: &ring {topology: ring, agents: 4, extra_edges: [[0, 2]], timeout: 60}
  algorithm: {name: admm, tolerance: 0.01, max_rounds: 9, time_limit: 9, checkpoint_every: 2, variant: default}
- problem: {loss: {name: pinball, quantile: 0.9}}
  ambiguity: {radius: 1, order: inf, norm: inf, support: none}
  data: {files: [a.csv, b.csv], target: -1, missing: error, decimal: .}
  network: {topology: path}
  algorithm: {variant: paper, rho: 1, epsilon: 0.1}
- problem: {loss: logistic}
  ambiguity: {radius: 1, support: {by_label: {no: {lower: 0}, yes: {upper: 1}}}, clusters: 3, inflate: true}
  data: {table: [[0, 1]], target: 1, split: interleaved}
  network: {topology: star, agents: 3}
  algorithm: exchange
- problem: {loss: hinge}
  ambiguity: {radius: 1, support: label_hull, clusters: auto}
  data: {tables: [[[0, 1]]], target: 1}
  network: {topology: complete, agents: 3}
  algorithm: central_cutting_surface
- problem: {loss: {name: newsvendor, cost: 1, price: [2]}, decision: {integer: true}}
  ambiguity: {radius: 1, order: inf_split, support: hull}
  data: {file: a.csv, split: sorted, separator: space}
  network: {topology: grid, agents: 4, rows: 2}
  algorithm: reformulation
- problem: {loss: {python: "a.py:f", size: 2, lipschitz: 1, smoothness: "a.py:g"}}
  ambiguity: &ball {radius: 1, order: 1, norm: 2}
  data: &file {file: a.csv, split: blocks}
  network: {topology: torus, agents: 9}
  algorithm: cutting_plane
- problem:
    kind: chance
    cost: [1]
    alpha: 0.1
    approximation: scenario
    margin: 0.5
    constraint: {name: max_affine, pieces: [{A: [[1]], a: [1], c: [1], b: 1}]}
  ambiguity: *ball
  data: *file
- {problem: {kind: chance, cost: [1], alpha: 0.1, approximation: cvar, constraint: absolute}, ambiguity: *ball, data: *file, network: *ring}
- {problem: {kind: chance, cost: [1], alpha: 0.1, approximation: exact, constraint: portfolio}, ambiguity: *ball, data: *file}
- {problem: {kind: chance, cost: [1], alpha: 0.1, approximation: lipschitz, constraint: portfolio}, ambiguity: *ball, data: *file}
- {problem: {kind: chance, cost: [1], alpha: 0.1, approximation: sample, constraint: portfolio}, ambiguity: *ball, data: *file}
- {problem: {kind: expectation, cost: [1], risk: {cvar: 0.5}, constraint: squared}, ambiguity: *ball, data: *file, network: *ring}
- {problem: {kind: sip, python: "a.py:f", size: 2}, network: {topology: tree, agents: 3}}
- problem: {kind: robust_lp, file: a.npz, box: 100, uncertainty: {interval: {A: 0.1, b: 0.1}}}
  network: {topology: random_regular, agents: 6, degree: 3, loss: 0.1, delay: 2, asynchronous: true, slowdown: {1: 2}}
  algorithm:
    {name: constraints_consensus, epsilon: 0.2, delta: 0.01, validation_samples: 9, checkpoint_every: 2, max_rounds: 9, time_limit: 9}
- problem: {kind: robust_lp, files: [a.npz], uncertainty: {gaussian: {A: 0.1, b: 0.1}}}
  network: {topology: erdos_renyi, probability: 0.5, directed: true, schedule: {period: 2}}
- problem: {kind: robust_lp, cost: [1], constraints: [{A: [[1]], b: [1]}], uncertainty: {python: "a.py:f"}}
  network: {topology: geometric, distance: 0.5, schedule: {probability: 0.5}}
- {problem: &random {kind: robust_lp, random: {variables: 2, rows: 9}, uncertainty: {interval: 0.1}}, network: {edges: [[0, 1]]}}
- {problem: *random, network: {file: a.gml}}
- {problem: *random, network: {schedule: {phases: [[[0, 1]]]}}}
- problem: {loss: logistic}
  ambiguity: {radius: auto, refine: true, validation: sites, scales: {a: 2, b: 0}, label_cost: 1}
  data:
    {file: a.csv, target: y, missing: impute, missing_values: ["?"], exclude: [c], categorical: [d], id: key, site: place,
     weight: w, positive: [good]}
  network:
    {topology: ring, clock: {latency: 0.01, bandwidth: 1000, step: 0.001, subproblem: 0.01, entry: 0, draw: 0}}
  algorithm: {name: newton, tolerance: 0.01, max_rounds: 9, time_limit: 9, checkpoint_every: 2}
- problem: {loss: logistic}
  ambiguity: {radius: auto, validation: folds, support: none}
  data: {files: [a.csv, b.csv, c.csv], target: y, min_rows: 5, missing_values: "?", exclude: c, categorical: d, positive: good}
  network: {topology: ring, masked: true, log: true}
  algorithm: newton
- problem: {loss: squared}
  ambiguity: *ball
  data: {file: a.csv, target: y}
  network: *ring
  algorithm: {variant: paper, epsilon: [0.1, 0.1, 0.2, 0.2], first_epsilon: 1, epsilon_decay: 0.5}
- problem: {loss: squared}
  ambiguity: *ball
  data: {file: a.csv, target: y}
  network: *ring
  algorithm: {name: own, python: "a.py:Mine", options: {step: 0.1}, tolerance: 0.01, max_rounds: 9, time_limit: 9, checkpoint_every: 2}
