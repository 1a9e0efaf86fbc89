"""`netdro export`: the model alone, which serves as its run folder does."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from clinics import clinic, with_wards
from support import ROOT, netdro_here, stored

from netdro import solve


def fitted(target):
    frame = with_wards(1, clinic(1)).rename(columns={"w": "weight"})
    frame["id"] = [f"P{k:03}" for k in frame.index]
    frame.to_csv("train.csv", index=False)
    frame.assign(ward=frame["ward"].replace("east", "new"))[::2].to_csv("new.csv", index=False)
    done = netdro_here(
        "fit", "train.csv", f"--target={target}", "--set=data.weight=weight", "--set=ambiguity.radius=0.02", "--out=run"
    )
    assert done.stdout.endswith("For the model alone: netdro export run model.json\n")
    assert ("holds rows of the data, in worst-case/" in done.stdout) == Path("run/worst-case").exists()
    assert netdro_here("export", "run", "model.json").returncode == 0
    return frame


def numbers_in(text):
    return set(map(float, re.findall(r"-?\d+\.\d+(?:e[-+]?\d+)?", text)))


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("target", ["ill", "peak", "ward"])
def test_the_file_predicts_and_evaluates_as_the_folder_does_and_holds_no_row(target):
    frame = fitted(target)
    new = "train.csv" if target == "ward" else "new.csv"
    expected = [netdro_here(command, "run", new).stdout for command in ("predict", "evaluate")]
    text = Path("model.json").read_text()
    assert not numbers_in(text) & set(frame[["age", "pressure", "peak"]].to_numpy().ravel())
    assert not re.search(r'"(lower|upper)"|train\.csv|P00|/', text)
    shutil.rmtree("run")
    Path("train.csv").rename("moved.csv")
    new = new.replace("train", "moved")
    assert [netdro_here(command, "model.json", new).stdout for command in ("predict", "evaluate")] == expected
    assert all(expected)


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize("name", ["newsvendor", "chance"])
def test_a_decision_is_exported_too(name):
    result = solve(name, "run")
    assert netdro_here("export", "run", "model.json").returncode == 0
    pd.DataFrame(np.eye(len(result.columns)) + 1, columns=result.columns).to_csv("new.csv", index=False)
    scores = [netdro_here("evaluate", source, "new.csv").stdout for source in ("run", "model.json")]
    assert scores[0] == scores[1] != ""


@pytest.mark.repeats(quick=2)
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda model: model | {"format": 2}, "Upgrade netdro"),
        (lambda model: model | {"x": model["x"][1:]}, "not a whole model file"),
        (lambda model: model | {"classes": []}, "not a whole model file"),
        (lambda model: model | {"training": {"mean": [1]}}, "not a whole model file"),
        (lambda model: model | {"problem": {"kind": "dro", "loss": {"python": "code.py:loss"}}}, "never names code"),
        (lambda model: stored("run"), "not a whole model file"),
        (lambda model: [], "not a whole model file"),
    ],
)
def test_a_damaged_file_is_refused(change, expected):
    fitted("ill")
    Path("code.py").write_text("raise SystemExit(9)")
    Path("model.json").write_text(json.dumps(change(json.loads(Path("model.json").read_text()))))
    done = netdro_here("evaluate", "model.json", "new.csv")
    assert (done.returncode, expected in done.stderr) == (2, True), done.stderr


@pytest.mark.slow
def test_nothing_is_overwritten_and_only_a_model_is_exported():
    fitted("ill")
    assert "already exists" in netdro_here("export", "run", "model.json").stderr
    for name, expected in {"own-loss": "your own function", "robust-lp": "has no samples"}.items():
        netdro_here("run", name, "--transport=local", "--set=algorithm.max_rounds=12", f"--out={name}")
        assert expected in netdro_here("export", name, "other.json").stderr
    assert not Path("other.json").exists()


def test_a_stored_model_file_and_the_export_of_an_old_run():
    Path("new.csv").write_text("age,ward\n50,south\n,north\n")
    done = netdro_here("predict", ROOT / "tests" / "stored" / "model-1.json", "new.csv")
    assert done.stdout.splitlines()[1:] == ["2,8.5", "3,7.0"]
    old = ROOT / "tests" / "stored" / "format-1"
    assert netdro_here("export", old / "admm", "old.json").returncode == 0
    assert (
        netdro_here("predict", "old.json", old / "samples.csv").stdout
        == netdro_here("predict", old / "admm", old / "samples.csv").stdout
    )
