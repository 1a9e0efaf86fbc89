"""`data.transform` and `data.interactions`, against tables that hold those columns already."""

import numpy as np
import pandas as pd
import pytest
from fitting import advice_in
from patients import MASKS, ONE_RADIUS, at_sites, patients
from sklearn.linear_model import LinearRegression
from support import netdro_here, stored

import netdro

TRAIN, NEW = (patients(300, seed).drop(columns="ill") for seed in (0, 1))
KEYS = {
    "transform": {"AGE": "square", 1: "log"},
    "interactions": [["smoker", "bmi"], ["ward", "smoker"], ["bmi", "smoker"]],
}
PLAIN = ONE_RADIUS | {"radius": 0}
NAMES = ["age", "log(bmi)", "smoker=yes", "ward=b", "ward=c", "age^2", "smoker=yes*log(bmi)"]
NAMES += ["ward=b*smoker=yes", "ward=c*smoker=yes"]


def by_hand(frame, training):
    age = frame.age.fillna(training.age.mean())
    bmi = np.log(frame.bmi).fillna(np.log(training.bmi).mean())
    smoker, b, c = frame.smoker == "yes", frame.ward == "b", frame.ward == "c"
    return np.column_stack([age, bmi, smoker, b, c, age**2, smoker * bmi, b & smoker, c & smoker]).astype(float)


def with_gaps(frame):
    rows = np.arange(len(frame))
    return frame.assign(age=frame.age.mask(rows % 17 == 0), bmi=frame.bmi.mask(rows % 13 == 0))


@pytest.mark.filterwarnings("ignore:Missing cells", "ignore:Outside")
@pytest.mark.parametrize("network", [None, {}, MASKS])
def test_the_model_is_that_of_the_columns_made_by_hand_and_predict_makes_them_again(network):
    train, new = with_gaps(TRAIN), with_gaps(NEW)
    result = netdro.fit(at_sites(train), "cost", data=KEYS, ambiguity=PLAIN, network=network, out="run")
    expected = LinearRegression().fit(by_hand(train, train), train.cost)
    assert result.names == [*NAMES, "intercept"]
    assert result.x[:-1] == pytest.approx(expected.coef_, rel=1e-5)
    predicted = expected.predict(by_hand(new, train))
    assert result.predict(new.drop(columns="cost")) == pytest.approx(predicted)
    assert result.evaluate(new)["mean loss"] == pytest.approx(np.mean((new.cost - predicted) ** 2))

    new.iloc[:, ::-1].to_csv("new.csv", index=False)
    netdro_here("export", "run", "model.json")
    netdro_here("predict", "model.json", "new.csv", "--out=predicted.csv")
    assert pd.read_csv("predicted.csv").cost.to_numpy() == pytest.approx(predicted)


def test_the_callers_array_is_not_written_to():
    values = np.ascontiguousarray(TRAIN[["age", "bmi", "cost"]].to_numpy())
    before = values.copy()
    result = netdro.fit(values, -1, data={"transform": {0: "sqrt"}}, ambiguity=PLAIN)
    expected = LinearRegression().fit(np.column_stack([before[:, 0] ** 0.5, before[:, 1]]), before[:, 2])
    assert result.x[:-1] == pytest.approx(expected.coef_)
    assert result.predict(values[:1]) == pytest.approx(expected.predict([[before[0, 0] ** 0.5, before[0, 1]]]))
    assert (values == before).all()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Outside")
def test_sparse_samples():
    random = np.random.default_rng(0)
    shop, size = random.integers(0, 60, 20_000), random.uniform(1, 9, 20_000)
    sales = shop % 7 * np.sqrt(size) + size + random.normal(size=20_000)
    frame = pd.DataFrame({"shop": [f"s{k}" for k in shop], "size": size, "sales": sales})
    keys = {"transform": {"size": "sqrt"}, "interactions": [["shop", "size"]]}
    result = netdro.fit(frame, "sales", data=keys, ambiguity=PLAIN)
    indicators = 1.0 * (shop[:, None] == np.arange(60))
    features = np.hstack([indicators, indicators * np.sqrt(size)[:, None]])
    assert result.predict(frame) == pytest.approx(LinearRegression().fit(features, sales).predict(features), abs=1e-4)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        (["--set=data.transform={bmi: log}"], "row 2, column 'bmi': 0 has no logarithm"),
        (["--set=data.transform={ward: log}"], "'ward' is a category"),
        (["--set=data.transform={y: log}"], "'y' is the target"),
        (["--set=data.interactions=[[age, ward]]", "--exclude=age"], "'age' is not a feature"),
        (["--set=data.transform={age: square}"], "would be named 'age^2'"),
    ],
)
def test_each_refusal_has_advice_that_works(options, complaint):
    table = TRAIN.rename(columns={"cost": "y"}).assign(bmi=[0, *TRAIN.bmi[1:]], **{"age^2": TRAIN.bmi**3})
    table.to_csv("t.csv", index=False)
    arguments = ["fit", "t.csv", "--target=y", "--set=ambiguity.radius=0.1", "--out=run", "--overwrite", *options]
    refused = netdro_here(*arguments)
    assert complaint in refused.stderr
    assert advice_in(refused.stderr)
    for advice in advice_in(refused.stderr).values():
        assert netdro_here(*arguments, *advice).returncode == 0


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"interactions": ["age", "bmi"]}, "pairs of columns"),
        ({"interactions": [["age", "AGE"]]}, "paired with itself"),
        ({"interactions": [["age", "bni"]]}, "Did you mean 'bmi'"),
        ({"transform": {"age": "cube"}}, "square"),
    ],
)
def test_bad_keys(keys, complaint):
    with pytest.raises(netdro.InputError, match=complaint):
        netdro.fit(TRAIN, "cost", data=keys)


def test_a_new_cell_without_a_logarithm_is_refused():
    result = netdro.fit(TRAIN, "cost", data=KEYS, ambiguity=PLAIN)
    with pytest.raises(netdro.InputError, match="-1 has no logarithm"):
        result.predict(NEW.assign(bmi=-1))


def test_a_minimum_of_rows_tests_the_products_and_its_advice_works():
    rare = (TRAIN.ward == "c") & (TRAIN.smoker == "yes")
    for site, table in enumerate(at_sites(TRAIN[~rare | (rare.cumsum() == 1)].rename(columns={"cost": "y"}))):
        table.to_csv(f"{site}.csv", index=False)
    arguments = ["fit", "0.csv", "1.csv", "2.csv", "--target=y", "--set=data.min_rows=3", "--out=run"]
    arguments += ["--set=data.interactions=[[ward, smoker], [age, bmi]]"]
    refused = netdro_here(*arguments)
    assert "by 'ward*smoker'" in refused.stderr
    (advice,) = advice_in(refused.stderr).values()
    assert netdro_here(*arguments, *advice).returncode == 0
    assert stored("run")["encoding"]["interactions"] == [["age", "bmi"]]
