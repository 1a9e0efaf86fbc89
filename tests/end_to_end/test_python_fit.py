"""`netdro.fit` and `Result.predict_proba`."""

import pickle
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from patients import ONE_RADIUS, at_sites, design, notes_of, patients
from scipy.special import expit
from support import ROOT, mpirun, netdro_here, stored

import netdro
from netdro.settings import Ambiguity

FRAME = patients(300).drop(columns="cost")


def test_frames_with_words_gaps_and_ids_give_the_model_of_the_command(capsys):
    rows = np.arange(len(FRAME))
    frame = FRAME.assign(
        age=FRAME.age.mask(rows % 11 == 0).astype("Float64"),
        ward=FRAME.ward.mask(rows % 7 == 0).astype("category"),
        patient_id=rows + 1000,
        seen=pd.date_range("2020-01-01", periods=len(rows)),
        clinic=np.array(["north", "south"])[rows % 2],
        note=rows % 5,
    )
    before = frame.copy()
    result = netdro.fit(frame, "ill", site="clinic", exclude=["note"])
    assert capsys.readouterr().out == ""
    assert list(Path().iterdir()) == []
    assert frame.equals(before)
    assert "Left out seen: dates." in result.notes

    frame.to_csv("t.csv", index=False)
    netdro_here("fit", "t.csv", "--target=ill", "--site=clinic", "--exclude=note", "--out=run")
    assert result.x == pytest.approx(stored("run")["x"])
    assert netdro.fit("t.csv", "ill", site="clinic", exclude="note").x.tolist() == stored("run")["x"]
    assert pickle.loads(pickle.dumps(result)).coefficients == result.coefficients


def test_sites_are_a_list_of_frames_or_files_or_a_dict_by_name():
    sites = at_sites(FRAME)
    paths = [Path(f"{site}.csv") for site in range(3)]
    for path, table in zip(paths, sites, strict=True):
        table.to_csv(path, index=False)
    named = netdro.fit(dict(zip(["x", "y", "z"], sites, strict=True)), "ill")
    assert [site["name"] for site in named.cross_validation["held_out"]["sites"]] == ["x", "y", "z"]
    assert netdro.fit(sites, "ill").x == pytest.approx(named.x)
    assert netdro.fit(paths, "ill", network=nx.path_graph(3)).x == pytest.approx(named.x, rel=1e-4)
    assert len(netdro.fit(sites, "ill", network=None).agents) == 1


def test_a_typed_section_overrides_only_the_keys_that_it_was_given():
    typed = netdro.fit(FRAME, "ill", ambiguity=Ambiguity(radius=0.05), seed=3)
    assert typed.x == pytest.approx(netdro.fit(FRAME, "ill", ambiguity=ONE_RADIUS).x, rel=1e-4)
    assert "support: none" in typed.config


def test_probabilities_have_a_column_for_each_label_and_a_row_for_each_row():
    result = netdro.fit(FRAME, "ill", ambiguity=ONE_RADIUS, data={"missing": "drop"})
    chances = expit(design(FRAME) @ result.x)
    assert result.classes == ["no", "yes"]
    assert result.predict_proba(FRAME) == pytest.approx(np.column_stack([1 - chances, chances]))
    with pytest.warns(UserWarning, match="missing in 1 row"):
        found = result.predict_proba(FRAME[:3].assign(age=[50, np.nan, 60]))
    assert np.isnan(found).all(axis=1).tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("tables", "keywords", "complaint"),
    [
        (FRAME, {"ambiguty": {}}, "Did you mean 'ambiguity'"),
        (FRAME, {"exclude": ["agee"]}, "Did you mean 'age'"),
        (FRAME, {"resume": True}, "pass out"),
        ([FRAME, "t.csv"], {}, "all the tables as files"),
        (FRAME.to_dict("list"), {}, "pandas.DataFrame"),
        ([], {}, "a table for each agent"),
        (FRAME.assign(ill=pd.date_range("2020", periods=300)), {}, "the table, column 'ill': it holds dates"),
        (None, {}, "exactly one of"),
    ],
)
def test_bad_calls(tables, keywords, complaint):
    with pytest.raises(netdro.InputError, match=complaint):
        netdro.fit(tables, "ill", **keywords)


@pytest.mark.slow
def test_each_rank_gives_only_its_own_frame():
    program = f"""
import sys
sys.path.insert(0, {str(ROOT / "tests")!r})
import netdro
from patients import at_sites, patients
sites = at_sites(patients(300).drop(columns="cost"))
own = [table if site in netdro.hosted(3) else None for site, table in enumerate(sites)]
netdro.fit(own, "ill", network={{"masked": True, "log": True}}, out="run")
"""
    done = mpirun(3, "-c", program)
    assert done.returncode == 0, done.stderr
    alone = netdro.fit(at_sites(FRAME), "ill", network={"masked": True})
    assert stored("run")["x"] == pytest.approx(alone.x)
    assert "\n".join(stored("run")["notes"]) == notes_of(alone)
