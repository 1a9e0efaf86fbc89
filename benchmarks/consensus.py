"""The two inner steps of constraints consensus, each against the plain way of doing it."""

import numpy as np
from timing import race

import netdro
from netdro.common.arrays import Array
from netdro.common.highs import add_rows, new_highs
from netdro.common.streams import Stream, stream
from netdro.oracles.verification import make_verifier, sample_count
from netdro.problems.robust_lp import IntervalNoise, UncertainRows, random_rows
from netdro.solvers.subproblems import bases

AGENTS, ROWS, VARIABLES, WIDTH = 100, 100, 5, 0.2


def verification() -> None:
    """A verification at the final point, for the one of 100 agents with the most rows that noise can reach."""
    problem = {
        "kind": "robust_lp",
        "random": {"variables": VARIABLES, "rows": ROWS},
        "uncertainty": {"interval": WIDTH},
    }
    x = netdro.solve({"problem": problem, "network": {"topology": "random_regular", "agents": AGENTS, "degree": 7}}).x
    assert x is not None
    everyone = [random_rows(stream(0, Stream.ROWS, agent), ROWS, VARIABLES) for agent in range(AGENTS)]
    exposed = [int((rows @ x + WIDTH * np.abs(x).sum() > bounds).sum()) for rows, bounds in everyone]
    rows, bounds = everyone[int(np.argmax(exposed))]
    count, random = sample_count(30, 0.1 / AGENTS, 1e-8 / AGENTS), np.random.default_rng(0)
    screened = make_verifier(UncertainRows(rows, bounds, IntervalNoise(WIDTH)), random)

    def every_entry() -> int:
        batches = (
            random.uniform(-WIDTH, WIDTH, (len(part), ROWS, VARIABLES)) for part in np.array_split(range(count), 30)
        )
        return sum(int(((rows + noise) @ x > bounds).any(axis=1).sum()) for noise in batches)

    seconds, _ = race({"screened": lambda: screened.violations(x, count), "full": every_entry}, repeats=9)
    print(f"{count:,} draws; {max(exposed)} exposed rows at this agent, {sum(exposed)} in the network")
    print(f"screened {1e3 * seconds['screened']:.2f} ms, every entry {1e3 * seconds['full']:.0f} ms")
    print(f"ratio {seconds['full'] / seconds['screened']:.0f}x (target 30x)")


def simplex() -> None:
    """A chain of programs, each over the last basis and 35 new rows, against HiGHS kept warm."""
    random = np.random.default_rng(0)
    cost, batches = random.standard_normal(VARIABLES), [random_rows(random, 35, VARIABLES) for _ in range(30)]

    def ours() -> Array:
        box = bases.box(np.full(VARIABLES, 1e6))
        basis = bases.first_basis(cost, box)
        for draw, batch in enumerate(batches):
            basis = bases.reoptimise(cost, basis, [box, bases.NamedRows.named(*batch, 0, draw)])
        return basis.x

    def highs(objectives: Array) -> Array:
        """Minimises each objective in turn, holding the earlier ones at their least."""
        model, columns = new_highs(), np.arange(VARIABLES)
        model.addVars(VARIABLES, np.full(VARIABLES, -1e6), np.full(VARIABLES, 1e6))
        for rows, bounds in batches:
            add_rows(model, rows, np.full(len(rows), -np.inf), bounds)
            count, slack = model.getNumRow(), True
            for index, objective in enumerate(objectives):
                if index:
                    model.addRow(-np.inf, model.getObjectiveValue() + 1e-9, VARIABLES, columns, objectives[index - 1])
                model.changeColsCost(VARIABLES, columns, objective)
                model.run()
                solution = model.getSolution()
                slack &= np.array(solution.row_dual[:count]) == 0
            unwanted = np.append(np.flatnonzero(slack), np.arange(count, model.getNumRow()))
            model.deleteRows(len(unwanted), unwanted)
        return np.array(solution.col_value)

    ordered = np.vstack([cost, np.eye(VARIABLES)])
    rivals = {"own": ours, "HiGHS, ties broken": lambda: highs(ordered), "HiGHS, ties left": lambda: highs(ordered[:1])}
    seconds, answers = race(rivals, repeats=31)
    for name, taken in seconds.items():
        apart = np.abs(answers[name] - answers["own"]).max()
        print(
            f"{name}: {1e6 * taken / len(batches):.0f} us per program, {taken / seconds['own']:.1f}x, {apart:.0e} apart"
        )
