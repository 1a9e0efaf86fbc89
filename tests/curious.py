"""Three sites' tables with something planted in them, and what a curious agent can read from its log."""

from pathlib import Path

import numpy as np
import pandas as pd
from clinics import LOGGED, MASKED, log_of

from netdro.launch.config.loading import load

FILES, ROWS, LONE = ["a.csv", "b.csv", "c.csv"], 200, 17
"""The lone row is at site b. The curious agent is that of site a, which is the root and reads every total."""
MINIMUM = "data.min_rows=10"
MEASURES = ["age", "pressure", "peak"]


def table(site, seed=0, steepness=1.0):
    random = np.random.default_rng([seed, site])
    scores = random.normal(size=(ROWS, 3))
    frame = pd.DataFrame((scores * [9, 20, 1] + [55, 130, 1]).round(3), columns=MEASURES)
    return frame.assign(ill=1 * (steepness * scores @ [1, -1, 0.5] + random.logistic(size=ROWS) > 0))


def config(plant, *overrides, seed=0, steepness=1.0, rows=(ROWS, ROWS, ROWS)):
    for site, name in enumerate(FILES):
        frame = table(site, seed, steepness)
        plant(frame, (np.arange(ROWS) == LONE) & (site == 1), site)
        frame[[*frame.columns.drop("ill"), "ill"]][: rows[site]].to_csv(name, index=False)
    values = {
        "problem": {"loss": "logistic"},
        "ambiguity": {"radius": 0.02, "support": "none"},
        "data": {"files": FILES, "target": "ill", "standardize": True},
        "network": {"topology": "ring"},
    }
    return load(values, [MASKED, LOGGED, *overrides])


def nothing(frame, lone, site):
    pass


def heard(folder, about):
    """The totals of one kind that the curious agent read, once each."""
    lines = log_of(folder, 0) if Path(folder, "messages").exists() else []
    return [line["message"] for line in lines if line["about"] == f"the total of {about}" and line["to"] == 1]


def grams(folder):
    """Every Z'Z in the set-up's totals, where Z is the table with a column of ones. It uses the log alone."""
    steps = ("the count and the columns' sums", "the columns' sums, measured from their means")
    for totals in zip(*(heard(folder, about) for about in (*steps, "the columns' sums of products")), strict=False):
        if isinstance(totals[0], list):
            continue
        sums = [np.array(own["sums"][0]) for own in totals]
        groups = len(sums[0]) - len(sums[1])  # Only the first has a count, for each label or fold.
        for first, second, third in zip(*(np.split(own, groups) for own in sums), strict=True):
            count, size = first[0], len(second)
            centred = np.zeros((size + 1, size + 1))
            centred[np.tril_indices(size)], centred[-1] = third[size:], [*third[:size], count]
            shift = np.eye(size + 1)
            shift[-1, :-1] = (first[1:] + second) / count
            yield shift.T @ (centred + np.tril(centred, -1).T) @ shift


def rebuilt(gram, combination):
    """The weighted mean of the rows in which the combination is not zero."""
    sums = gram @ combination
    return sums[:3] / sums[-1] if abs(sums[-1]) > 1e-6 else np.full(3, np.inf)


def is_a_row(measures):
    rows = pd.read_csv("b.csv")[MEASURES].to_numpy()
    return bool((np.abs(rows - measures).max(axis=1) < 1e-5).any())
