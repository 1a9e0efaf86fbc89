"""Columns as people have them."""

import numpy as np

KINDS = {
    "plain": 8,
    "skewed": 2,
    "tiny": 2,
    "huge": 2,
    "year": 1,
    "timestamp": 1,
    "offset": 2,
    "constant": 1,
    "nearly constant": 1,
    "collinear": 2,
    "nearly collinear": 1,
    "count": 2,
    "rare": 1,
}

_EXTREMES = {"far row": 3, "far entry": 2, "missing code": 2, "nearly equal": 4, "last digits": 1}


def pick(random, weights):
    keys = list(weights)
    return keys[random.choice(len(keys), p=np.array(list(weights.values())) / sum(weights.values()))]


def table(random, rows, count, kinds=KINDS):
    columns, named = [], []
    for _ in range(count):
        named.append(kind := pick(random, kinds))
        columns.append(column(random, kind, rows, columns))
    return np.column_stack(columns), named


def column(random, kind, rows, earlier):
    normal = random.normal(size=rows)
    match kind:
        case "skewed":
            return np.exp(1.5 * normal)
        case "tiny":
            return normal * 10 ** random.uniform(-9, -3)
        case "huge":
            return normal * 10 ** random.uniform(3, 9)
        case "year":
            return random.integers(1990, 2025, rows) * 1.0
        case "timestamp":
            return 1.7e12 + np.sort(random.integers(0, int(10 ** random.uniform(4, 10)), rows))
        case "offset":
            return normal + 10 ** random.uniform(2, 9) * random.choice([1, -1])
        case "constant":
            return np.full(rows, random.choice([0.0, 0.1, 7.0, -1e6]))
        case "nearly constant":
            return random.choice([0.3, 0.1 + 0.2], rows)
        case "collinear" | "nearly collinear" if earlier:
            first, second = (earlier[k] for k in random.integers(len(earlier), size=2))
            exact = [first, first + second, 1.8 * first + 32][random.integers(3)]
            return exact + (kind != "collinear") * exact.std() * 10 ** random.uniform(-5, -2) * normal
        case "count":
            return random.integers(0, 4, rows) * 1.0
        case "rare":
            return 1.0 * (np.arange(rows) == random.integers(rows))
    return normal


def made_extreme(random, features):
    """The table with far entries or nearly equal columns, of a size from 1e4 to 1e13.

    Also gives the tame table that the target should follow, and the matrix from weights on that to weights on these,
    the intercept last. So a good decision is known, however far it lies from where the columns' variances point.
    """
    (rows, width), kind, size = features.shape, pick(random, _EXTREMES), 10 ** random.uniform(4, 13)
    tame, given, back = features.copy(), features.copy(), np.eye(width + 1)
    j, some = random.integers(width), random.choice(rows, random.integers(1, 3 + rows // 15), replace=False)
    if kind == "far row":
        given[some[:2]] *= size
    elif kind == "far entry":
        given[some[0], j] = size * (np.abs(tame[:, j]).max() or 1.0) * random.choice([1, -1])
    elif kind == "missing code":
        given[some, j] = 10 ** np.round(np.log10(size)) - 1
    elif kind == "last digits" or width == 1:
        tame[:, j] = random.integers(0, random.choice([2, 10]), rows)
        given[:, j], back[-1, j] = tame[:, j] + np.round(200 * size), -np.round(200 * size)
    else:
        start, end = random.choice(width, 2, replace=False)
        whole = random.random() < 0.6
        tame[:, start] = np.round(size * (random.choice([0, 17]) + random.random(rows)), 0 if whole else 3)
        given[:, start] = tame[:, start]
        given[:, end] = tame[:, start] + (random.integers(0, 10, rows) if whole else random.normal(size=rows))
        tame[:, end], back[start, end] = given[:, end] - given[:, start], -1
    return given, tame, back


def deviations(values):
    """Zero for a column that differs only in its last bits."""
    varies = np.ptp(values, axis=0) > 1e-15 * np.abs(values).max(axis=0)
    return (values - values[0]).std(axis=0) * varies


def standardised(values):
    deviation, shifted = deviations(values), values - values[0]
    return (shifted - shifted.mean(axis=0)) / np.where(deviation > 0, deviation, np.inf)
