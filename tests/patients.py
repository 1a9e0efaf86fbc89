"""Synthetic patients, with a number and a label to predict, for the tests of what a fit reports."""

import numpy as np
import pandas as pd

ONE_RADIUS = {"radius": 0.05, "validation": None}
MASKS = {"masked": True}
ENCODED = ["age", "bmi", "smoker=yes", "ward=b", "ward=c"]


def patients(rows=600, seed=0):
    """The noise in `cost` grows with age, so that only a sandwich gets its standard errors right."""
    random = np.random.default_rng(seed)
    age, bmi = random.normal([50, 28], [12, 4], (rows, 2)).round(1).T
    smoker = random.choice(["no", "yes"], rows, p=[0.7, 0.3])
    ward = random.choice(["a", "b", "c"], rows, p=[0.5, 0.3, 0.2])
    score = 0.05 * (age - 50) + 0.1 * (bmi - 28) + 0.8 * (smoker == "yes") - 0.5 * (ward == "c")
    cost = (100 + 20 * score + random.normal(size=rows) * age**2 / 200).round(2)
    ill = np.where(random.random(rows) < 1 / (1 + np.exp(-score)), "yes", "no")
    return pd.DataFrame({"age": age, "bmi": bmi, "smoker": smoker, "ward": ward, "cost": cost, "ill": ill})


def other_target(target):
    return "ill" if target == "cost" else "cost"


def design(frame):
    """The encoded features, and a column of ones."""
    return np.column_stack(
        [frame.age, frame.bmi, frame.smoker == "yes", frame.ward == "b", frame.ward == "c", np.ones(len(frame))]
    ).astype(float)


def at_sites(frame, count=3):
    return [frame.iloc[site::count] for site in range(count)]


def notes_of(result):
    return "\n".join(result.notes)
