"""One of six ranks of DISROPT's ADMM on bounded least squares. Rank 0 prints the seconds per round, then x."""

import sys
import time

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import ADMM
from disropt.functions import QuadraticForm, Variable
from disropt.problems import Problem
from mpi4py import MPI

ROUNDS = 30

rank = MPI.COMM_WORLD.Get_rank()
rows = np.split(np.loadtxt(sys.argv[1], delimiter=",", skiprows=1), 6)[rank]
design, target = np.column_stack([rows[:, :-1], np.ones(len(rows))]), rows[:, -1:]
neighbours = sorted({(rank - 1) % 6, (rank + 1) % 6} | ({3 - rank} if rank in (0, 3) else set()))
agent, x, zero = Agent(in_neighbors=neighbours, out_neighbors=neighbours), Variable(5), np.zeros((5, 1))
cost = QuadraticForm(x, design.T @ design, -2 * design.T @ target, target.T @ target)
agent.set_problem(Problem(cost, [x >= zero, x <= zero + 5]))
method = ADMM(agent, initial_lambda={j: zero.copy() for j in [rank, *neighbours]}, initial_z=zero.copy())
MPI.COMM_WORLD.Barrier()
started = time.perf_counter()
method.run(iterations=ROUNDS, penalty=5.0)
if rank == 0:
    print((time.perf_counter() - started) / ROUNDS, *method.get_result()[0].ravel())
