"""Seeded properties of every separation oracle: its point is feasible and attains its bound, and none beats it."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest

from netdro.common.errors import InputError
from netdro.oracles.builtin.saturation import Saturation
from netdro.oracles.choice import oracle_for, why_no_oracle
from netdro.oracles.wasserstein import LocalDro
from netdro.problems.ambiguity import Ball, DroProblem
from netdro.problems.losses.custom import CustomLoss
from netdro.problems.losses.linear_models import Absolute, Hinge, Huber, Logistic, Pinball, Squared
from netdro.problems.losses.max_affine import MaxAffine, Newsvendor, Portfolio
from netdro.problems.sets import Polytope

NORMS = ORDERS = [1, 2, np.inf]
PIECES = np.random.default_rng(0).normal(size=(3, 5, 4))
BOX = Polytope.box([-3, -2, -4], [2, 3, 3])

# Each loss, and the same written out plainly.
LOSSES = {
    "squared": (Squared(), lambda x, p: residual(x, p) ** 2),
    "absolute": (Absolute(), lambda x, p: abs(residual(x, p))),
    "huber": (Huber(1.5), lambda x, p: cp.huber(residual(x, p), 1.5).value / 2),
    "pinball": (Pinball(0.8), lambda x, p: np.maximum(0.8 * residual(x, p), -0.2 * residual(x, p))),
    "logistic": (Logistic(), lambda x, p: np.logaddexp(0, -p[:, 2] * (p[:, :2] @ x[:2] + x[2]))),
    "hinge": (Hinge(), lambda x, p: np.maximum(0, 1 - p[:, 2] * (p[:, :2] @ x[:2] + x[2]))),
    "portfolio": (Portfolio(3), lambda x, p: -p @ x),
    "newsvendor": (Newsvendor(np.ones(3), np.array([2.0, 3, 1])), lambda x, p: x.sum() - np.minimum(x, p) @ [2, 3, 1]),
    "max_affine": (
        MaxAffine(PIECES[:, :3, :3], PIECES[:, 3, :3], PIECES[:, :3, 3], PIECES[:, 3, 3]),
        lambda x, p: np.max(
            [np.append(x, 1) @ piece[:4] @ np.column_stack([p, np.ones(len(p))]).T for piece in PIECES], 0
        ),
    ),
}
SUPPORTS = {
    "box": BOX,
    "polytope": BOX.with_rows(np.array([[1.0, 1, 0], [-1, 2, 0]]), -np.inf, np.array([2.0, 3.0])),
    "none": Polytope.space(3),
    "half-open": Polytope.box([-3, -np.inf, -4], [np.inf, 3, np.inf]),
    "integer": BOX,
}


def residual(x, points):
    return points[:, 2] - points[:, :2] @ x[:2] - x[2]


def oracle_of(problem, samples):
    return oracle_for(problem, LocalDro(problem, samples).summary(), samples)


def check(problem, plain, samples, x, price, accuracy=1e-7, slack=1e-5):
    """Compare the oracle with thousands of random rivals. Returns how many samples it moved."""
    random = np.random.default_rng(1)
    ball = problem.ball
    support = ball.support[0]
    units = ball.units(LocalDro(problem, samples).summary())
    oracle = oracle_of(problem, samples)
    if problem.loss.labels:
        support = support.leading(2).product_with_box([-1], [1])
    if minimum := oracle.min_price(x):
        price += 1.05 * minimum.price
    worst = oracle(x, price, accuracy)

    def objective(sample, points):
        distance = np.linalg.norm((points - sample) / units, ball.norm, axis=1)
        if ball.order == np.inf:
            return np.where(distance <= ball.radius * (1 + 1e-9), plain(x, points), -np.inf)
        return plain(x, points) - price * distance**ball.order

    found = samples.copy()
    found[worst.moved] = worst.points
    assert support.contains(found, 1e-9).all()
    assert not (found[:, list(ball.integer)].round(9) % 1).any()
    for sample, point, upper_bound in zip(samples, found, worst.upper_bounds, strict=True):
        assert objective(sample, point[None])[0] == pytest.approx(upper_bound, abs=slack, rel=slack)
        spread = 10 ** random.uniform(-3, 1, (3000, 1)) * random.normal(size=(3000, len(sample)))
        rivals = support.clip(np.vstack([point + spread, sample + spread * (random.random(spread.shape) < 0.7)]))
        rivals[:, list(ball.integer)] = rivals[:, list(ball.integer)].round()
        if problem.loss.labels:
            assert point[-1] == sample[-1]
            rivals[:, -1] = sample[-1]
        assert objective(sample, rivals[support.contains(rivals)]).max() <= upper_bound + 1e-9 * (1 + abs(upper_bound))
    return len(worst.moved)


@pytest.mark.repeats(quick=11)
@pytest.mark.parametrize("support", SUPPORTS)
@pytest.mark.parametrize("name", LOSSES)
def test_no_point_beats_the_bound_and_one_attains_it(name, support):
    (loss, plain), random, moved = LOSSES[name], np.random.default_rng(len(name)), 0
    for norm, order in product(NORMS, ORDERS):
        samples = random.uniform(-1, 0.9, (5, 3))
        samples[0, :2] = [-3, 0]  # on a face of the box and of the polytope
        integer = (0, 1)[: random.integers(1, 3)] if support == "integer" else ()
        samples[:, list(integer)] = samples[:, list(integer)].round()
        if loss.labels:
            samples[:, 2] = [1, -1, 1, -1, 1]
        sets = tuple(SUPPORTS[support].leading(2).product_with_box([label], [label]) for label in loss.labels)
        ball = Ball(1.7, order, norm, sets or (SUPPORTS[support],), bool(random.integers(2)), integer)
        if not why_no_oracle(problem := DroProblem(loss, Polytope.space(3), ball), 3):
            x = random.normal(size=3) * (random.random(3) < 0.85)
            moved += check(problem, plain, samples, x, 10 ** random.uniform(-1.5, 0.7))
            assert loss.tangents(x, samples)[0] == pytest.approx(plain(x, samples))
    assert moved


@pytest.mark.parametrize("name", LOSSES)
def test_gradients_are_subgradients(name):
    (loss, plain), random = LOSSES[name], np.random.default_rng(0)
    points = np.column_stack([random.normal(size=(50, 2)), random.choice([-1, 1], 50)])
    for x, step in random.normal(size=(20, 2, 3)):
        values, gradients = loss.tangents(x, points)
        assert all(
            (plain(x + t * step, points) >= values + t * gradients @ step - 1e-12).all() for t in (1, 1e-4, -1e-4)
        )


def bowl(x, points):
    return cp.sum_squares(x) - cp.sum(cp.square(points - 1), axis=1) + points @ x


def two_tents(x, points):
    return [-cp.abs(points[:, 0] - 1) + x[0], cp.minimum(points[:, 0], points[:, 1]) - x[1]]


def waves(x, points):
    return cp.square(x[0] - np.sin(3 * points[:, 0])) + x[1] * np.cos(points.sum(axis=1))


@pytest.mark.repeats(quick=7)
@pytest.mark.parametrize(("norm", "order"), [(1, 1), (2, 1), (2, 2), (np.inf, 2), (2, np.inf), (np.inf, np.inf)])
@pytest.mark.parametrize(
    ("function", "columns", "lipschitz", "certified", "slack"),
    [
        (bowl, 2, None, True, 1e-4),
        (two_tents, 2, None, True, 1e-4),
        (waves, 1, 12, True, 1e-4),
        (waves, 2, 12, True, 0.05),
    ],
)
def test_users_losses(function, columns, lipschitz, certified, slack, norm, order):
    box = Polytope.box(np.full(columns, -2), np.full(columns, 2)).with_rows(np.ones((1, columns)), -np.inf, 1.9)
    loss = CustomLoss(function, Polytope.space(2), columns, lipschitz)
    problem = DroProblem(loss, Polytope.space(2), Ball(0.6, order, norm, (box,)))
    samples = np.random.default_rng(2).uniform(-1, 0.9, (3, columns))
    assert loss.concave == (lipschitz is None)
    assert oracle_of(problem, samples).certified == certified
    assert check(problem, loss.values, samples, np.array([0.4, -0.7]), 0.5, slack / 5, slack)


@pytest.mark.repeats(quick=8)
@pytest.mark.parametrize("seed", range(24))
def test_a_users_concave_loss_at_any_scale(seed):
    """Each is the least over a slope of slope * score + offset(slope), so its worst case is a search in the slope."""
    random = np.random.default_rng(seed)
    scales, size = 10.0 ** random.choice([-7, 0, 7.6], 3), 10.0 ** random.choice([-6, 0, 6])
    samples, direction, box = random.uniform(-1, 1, (4, 3)) * scales, size * random.normal(size=3) / scales, 50 * scales
    price = abs(direction[seed % 2]) / scales[seed % 2] * 10 ** random.uniform(-1, 3)
    function, offset, slopes = [
        (lambda x, p: p @ direction + 50 * size, lambda slope: 50 * size, (1, 1)),
        (lambda x, p: cp.minimum(p @ direction, size), lambda slope: (1 - slope) * size, (0, 1)),
        (
            lambda x, p: p @ direction - cp.square(p @ direction) / (8 * size),
            lambda slope: 2 * size * (1 - slope) ** 2,
            (-9, 9),
        ),
    ][seed % 3]

    def dual(slope):
        moves = np.clip(slope[:, None] * direction / (2 * price), -box - samples, box - samples)
        return slope * ((samples + moves) @ direction) + offset(slope) - price * (moves**2).sum(axis=1)

    low, high = np.full((4, 2), slopes, dtype=float).T
    for _ in range(120):
        left, right = (2 * low + high) / 3, (low + 2 * high) / 3
        low, high = np.where(dual(left) < dual(right), [low, right], [left, high])
    loss = CustomLoss(function, Polytope.space(1), 3)
    problem = DroProblem(loss, Polytope.space(1), Ball(1.0, 2, 2, (Polytope.box(-box, box),)))
    upper_bounds = oracle_of(problem, samples)(np.zeros(1), price, 1e-7 * size).upper_bounds
    assert (upper_bounds >= dual(low) - 1e-12 * size).all()
    assert (upper_bounds <= dual(low) + 1e-6 * size).all()


@pytest.mark.parametrize("width", [1e-30, 1e-80])
@pytest.mark.parametrize("norm", NORMS)
def test_a_steep_column_with_no_room_does_not_hide_the_others(norm, width):
    samples, box = np.zeros((1, 2)), Polytope.box([-width, -1], [width, 1])
    problem = DroProblem(Portfolio(2), Polytope.space(2), Ball(5.0, np.inf, norm, (box,)))
    worst = oracle_of(problem, samples)(np.array([1 / width, 1]), 0.0, 1e-9)
    assert worst.upper_bounds == pytest.approx([2])


def test_sampling_finds_the_proven_maximum_but_is_not_certified():
    samples, x = np.array([[0.1], [1.2]]), np.array([0.4, -0.7])
    problems = [
        DroProblem(CustomLoss(waves, Polytope.space(2), 1, lipschitz), Polytope.space(2), Ball(0.1))
        for lipschitz in (12, None)
    ]
    proven, sampled = (oracle_of(problem, samples) for problem in problems)
    assert sampled(x, 0.3, 1e-7).upper_bounds == pytest.approx(proven(x, 0.3, 1e-7).upper_bounds, abs=1e-5)
    assert not sampled.certified


def test_a_false_lipschitz_constant_is_caught():
    samples = np.array([[0.1], [1.2]])
    problem = DroProblem(CustomLoss(waves, Polytope.space(2), 1, 0.5), Polytope.space(2), Ball(0.1))
    with pytest.raises(InputError, match="faster than its Lipschitz constant"):
        oracle_of(problem, samples)(np.array([0.4, -0.7]), 0.1, 1e-6)


@pytest.mark.repeats(quick=3)
@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("name", ["squared", "huber", "logistic", "max_affine"])
def test_screening_many_samples_loses_no_move(name, norm):
    """Searched ten at a time, the samples are too few to be screened by the envelope."""
    loss, random = LOSSES[name][0], np.random.default_rng(0)
    samples = random.normal(size=(400, 3)) * [1, 3, 1]
    if loss.labels:
        samples[:, 2] = random.choice([-1, 1], 400)
    problem = DroProblem(loss, Polytope.space(3), Ball(0.1, 1, norm, standardize=norm == 1))
    statistics = LocalDro(problem, samples).summary()
    whole = oracle_for(problem, statistics, samples)
    parts = [oracle_for(problem, statistics, part) for part in np.split(samples, 40)]
    partly = 0
    for x in random.normal(size=(2, 3)) * [[1, 1, 1], [1, 0, 1]]:
        first = next(price for price in 100 * 0.95 ** np.arange(200) if len(whole(x, price, 1e-2).moved))
        for price in (first, 0.85 * first):
            found, singly = whole(x, price, 1e-9), [part(x, price, 1e-9).upper_bounds for part in parts]
            assert found.upper_bounds == pytest.approx(np.concatenate(singly), abs=1e-8)
            partly += 0 < len(found.moved) < 400
    assert partly


def test_screening_where_two_columns_weigh_nearly_the_same():
    samples = np.random.default_rng(0).uniform(-0.1, 0.1, (200, 2))
    loss = MaxAffine(np.zeros((1, 1, 2)), np.array([[1, 0.9991]]), np.zeros((1, 1)), np.zeros(1))
    problem = DroProblem(loss, Polytope.space(1), Ball(1.1, norm=1, support=(Polytope.box([-1, -1], [1, 100]),)))
    worst = oracle_of(problem, samples)(np.zeros(1), 0.9995, 1e-12)
    assert worst.upper_bounds == pytest.approx(samples @ [1, 0.9991] + 0.0005 * (1 - samples[:, 0]), abs=1e-12)


@pytest.mark.parametrize("norm", NORMS)
@pytest.mark.parametrize("name", ["absolute", "huber", "pinball", "portfolio", "newsvendor"])
def test_the_closed_form_gains_at_the_price_at_which_the_oracle_stops_moving(name, norm):
    loss, random = LOSSES[name][0], np.random.default_rng(1)
    samples, x = random.normal(size=(300, 3)), random.normal(size=3)
    problem = DroProblem(loss, Polytope.space(3), Ball(0.01, 1, norm))
    statistics = LocalDro(problem, samples).summary()
    oracle = oracle_for(problem, statistics, samples)
    worst, spent = Saturation(problem, statistics, LocalDro(problem, samples).atoms).moves(x, 3.0)
    gain = (loss.values(x, worst.points) - loss.values(x, samples[worst.moved])).sum()
    assert spent == pytest.approx(np.linalg.norm(worst.points - samples[worst.moved], norm, axis=1).sum())
    assert spent >= 3.0
    # Just above the rate that it attains, the oracle finds no move that pays.
    assert not len(oracle(x, gain / spent * (1 + 1e-9), 1e-12).moved)
    assert len(oracle(x, gain / spent * (1 - 1e-6), 1e-12).moved)
