"""What a site sets is honoured or refused, nothing unmasked leaves under masks, and errors keep their cells at home."""

import ast
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from clinics import FILES, LOGGED, LONELY, MASKED, PATIENT, TAPPED, clinic, log_of, logs_of, sites
from support import ROOT, calls, mpirun, netdro_here, stored

from netdro import InputError, solve
from netdro.launch import api
from netdro.launch.config.loading import load
from netdro.launch.ranks import mpiexec
from netdro.network.privacy import UnmaskedError
from netdro.network.transport import LocalTransport
from netdro.network.world import LocalWorld

RUN = ["run", "sites.yaml", "--out=run"]
FIT = ["fit", *FILES, "--target=ill", "--set=ambiguity.radii=[0.1]", "--out=run"]


def on_ranks(common, special, rank=LONELY, folder=".", others=()):
    """Four ranks, of which one has more arguments, and perhaps another working folder."""
    command = mpiexec()
    for each in range(4):
        place = ["-wdir", str(Path(folder).resolve())] * (each == rank)
        command += [":"] * bool(each)
        command += ["-n", "1", *place, sys.executable, "-c", TAPPED, *common, *(special if each == rank else others)]
    return subprocess.run(command, capture_output=True, text=True, timeout=180, check=False)


def balanced(site, frame):
    return frame.assign(ill=np.arange(len(frame)) % 2)


def on_the_wires():
    return b"".join(wire.read_bytes() for wire in Path().glob("**/wire-*"))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("common", "special", "expected"),
    [
        (
            RUN,
            [f"--set={setting}" for setting in (MASKED, "data.min_rows=10", LOGGED)],
            "network.masked is unset on rank 0, and true on rank 2",
        ),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in (
                (FIT, ["--set=network={masked: true}"], "network.masked is unset on rank 0, and true on rank 2"),
                (FIT, ["--exclude=age"], "--exclude is None on rank 0, and ['age'] on rank 2"),
                (RUN, ["--resume"], "--resume is unset on rank 0, and given on rank 2"),
                (RUN, ["--set=data.min_rows=none"], "rank 2: min_rows: expected a number"),
                (["sweep", "sites.yaml", "seed", "1"], [f"--set={MASKED}"], "network.masked is unset on rank 0"),
                (["sweep", "sites.yaml", "data.min_rows", "3"], ["--set=data.min_rows=5"], "cannot be swept"),
                (["compare", "sites.yaml", "newton"], [f"--set={MASKED}"], "network.masked is unset on rank 0"),
            )
        ),
    ],
)
def test_ranks_whose_command_lines_differ_are_refused_by_name(common, special, expected):
    sites()
    done = on_ranks(common, special)
    assert (done.returncode, done.stderr.count(expected)) == (2, 1), done.stderr
    assert b"numpy" not in on_the_wires()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("section", "keys", "expected"),
    [
        ("network", {"masked": True}, "network.masked is unset on rank 0"),
        ("data", {"min_rows": 3}, "data.min_rows is 3"),
    ],
)
def test_a_site_s_own_copy_of_the_config_counts(section, keys, expected):
    sites()
    values = yaml.safe_load(Path("sites.yaml").read_text())
    Path("host").mkdir()
    Path("host/sites.yaml").write_text(yaml.safe_dump(values | {section: values[section] | keys}))
    done = on_ranks(RUN, [], folder="host")
    assert (done.returncode, expected in done.stderr) == (2, True), done.stderr


@pytest.mark.slow
def test_a_mistyped_path_to_a_site_s_own_config_is_refused():
    sites()
    done = on_ranks(["run", "--out=run"], ["typo/sites.yaml"], others=["sites.yaml"])
    assert (done.returncode, "typo/sites.yaml" in done.stderr) == (2, True), done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("common", [RUN, pytest.param([*FIT, f"--set={MASKED}"], marks=pytest.mark.slow)])
def test_a_site_may_be_stricter_than_the_others(common):
    stricter = ["--set=data.min_rows=5", f"--set={LOGGED}"]
    sites()
    done = on_ranks(common, stricter)
    assert (done.returncode, "site-2.csv: data.min_rows is 5" in done.stderr) == (2, True), done.stderr
    assert b"numpy" not in on_the_wires()

    # The lonely site sets no minimum, so that of another does not bind it.
    shutil.rmtree("run")
    done = on_ranks(common, stricter, rank=1)
    assert (done.returncode, stored("run")["status"]) == (0, "optimal"), done.stderr
    assert "lacks the other ranks' own data.min_rows and network.log" in done.stdout
    assert sorted(path.name for path in Path("run/messages").iterdir()) == ["agent-1.jsonl", "agent-1.md"]
    assert any(line["stage"] == "solving" for line in log_of("run", 1))


STRICTER_IN_PYTHON = """
import netdro, yaml
config = yaml.safe_load(open("sites.yaml"))
if netdro.hosted(4)[0] == 2:
    config["data"]["min_rows"] = 5
try:
    netdro.solve(config)
except netdro.InputError as error:
    print(error, flush=True)
"""


@pytest.mark.slow
def test_a_site_may_be_stricter_from_python():
    sites()
    assert mpirun(4, "-c", STRICTER_IN_PYTHON).stdout.count("site-2.csv: data.min_rows is 5") == 4


@pytest.mark.slow
@pytest.mark.parametrize("radius", ["0.02", "auto"])
@pytest.mark.parametrize(("before", "after"), [(["algorithm=admm"], [MASKED]), ([MASKED], [])])
def test_a_resume_with_other_masks_is_refused_before_anything_is_sent(monkeypatch, radius, before, after):
    common = [LOGGED, f"ambiguity.radius={radius}", "algorithm.max_rounds=12"]
    solve(sites(*common, *before), "run")
    length, exchanges = len(logs_of("run")), calls(monkeypatch, LocalTransport, "_carry")
    with pytest.raises(InputError, match=r"network\.masked changed"):
        solve(sites(*common, *after), "run", resume=True)
    assert (exchanges, len(logs_of("run"))) == ([], length)


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(
    ("again", "expected"),
    [
        ([], "network.masked changed"),
        ([f"--set={MASKED}", "--set=data.min_rows=2"], "data.min_rows changed"),
        ([f"--set={MASKED}"], "the table of agent 1 changed"),
    ],
)
def test_a_fit_is_compared_before_its_tables_are_profiled(monkeypatch, again, expected):
    sites(change=balanced)
    assert netdro_here(*FIT, f"--set={MASKED}").returncode == 0
    if "table" in expected:
        pd.read_csv(FILES[1])[1:].to_csv(FILES[1], index=False)
    exchanges = calls(monkeypatch, LocalTransport, "_carry")
    assert (expected in netdro_here(*FIT, *again, "--resume").stderr, exchanges) == (True, [])


def test_a_changed_table_in_memory_is_refused_too_and_a_log_may_be_added(monkeypatch):
    tables = [
        balanced(site, clinic(site)).assign(ward=np.resize(["a", "a", "b"], len(clinic(site)))) for site in range(4)
    ]
    given = {"problem": {"loss": "logistic"}, "ambiguity": {"radius": 0}, "data": {"tables": tables, "target": "ill"}}
    solve(given | {"network": {"topology": "ring", "masked": True}}, "run")
    given["network"] = {"topology": "ring", "masked": True, "log": True}
    assert solve(given, "run", resume=True).status == "optimal"
    tables[3].loc[0, "ward"], exchanges = "b", calls(monkeypatch, LocalTransport, "_carry")
    with pytest.raises(InputError, match="the table of agent 3 changed"):
        solve(given, "run", resume=True)
    assert exchanges == []


@pytest.mark.parametrize(
    "settings",
    [
        ["algorithm=admm"],
        ["algorithm=admm", "network.loss=0.2"],
        ["data={file: site-0.csv, target: ill}", "network.agents=3"],
    ],
)
def test_the_gate_stops_what_a_config_that_was_never_validated_would_send(monkeypatch, settings):
    config = sites(*settings)
    config = config.model_copy(update={"network": config.network.model_copy(update={"masked": True})})
    monkeypatch.setattr(type(config), "unsupported_reason", lambda *_, **__: None)  # It would refuse first.
    exchanges = calls(monkeypatch, LocalTransport, "_carry")
    with pytest.raises(UnmaskedError):
        api.run(config, LocalWorld())
    sent = {type(envelope.message).__name__ for _, envelopes in exchanges for envelope in envelopes}
    assert sent <= {"Greeting", "Masked", "Total"}


def test_a_changed_config_is_validated():
    config = sites("algorithm=admm")
    with pytest.raises(InputError, match="cross in the clear"):
        config.changed(network=config.network.changed(masked=True))
    with pytest.raises(InputError, match="folds"):
        config.ambiguity.changed(folds=1)
    assert load(sites(MASKED)).keeping("admm").algorithm.name == "newton"
    for path in {*ROOT.glob("launch/**/*.py"), *ROOT.glob("*.py")} - {ROOT / "launch/config/schema.py"}:
        assert "model_copy" not in {getattr(node, "attr", "") for node in ast.walk(ast.parse(path.read_text()))}, path


def report_named_in(text):
    (path,) = set(re.findall(r"in (\S+netdro-error-rank-\S+\.txt) on its host", text))
    assert Path(path).stat().st_mode & 0o077 == 0
    return Path(path).read_text()


@pytest.mark.slow
@pytest.mark.parametrize("setting", [MASKED, "data.min_rows=1"])
@pytest.mark.parametrize("command", [RUN, pytest.param(FIT, marks=pytest.mark.slow)])
def test_an_error_that_quotes_a_cell_goes_to_a_file(setting, command):
    sites(change=lambda site, frame: frame.astype(str).replace(str(PATIENT[0]), "confidential"))
    done = mpirun(4, "-c", TAPPED, *command, f"--set={setting}")
    assert (done.returncode, "rank 2 refused its input" in done.stderr) == (2, True)
    assert "'confidential' is not a finite number" in report_named_in(done.stderr)
    assert b"confidential" not in on_the_wires() + (done.stdout + done.stderr).encode()


FAULTY = """
import os
from netdro.__main__ import main
from netdro.agents.penalised import PenalisedAgent
def fail(self, inbox):
    raise ValueError("confi" + "dential")
if os.environ["PMI_RANK"] == "2":
    PenalisedAgent.step = fail
main()
"""


@pytest.mark.slow
def test_a_traceback_goes_to_a_file():
    sites()
    done = mpirun(4, "-c", FAULTY, *RUN, f"--set={MASKED}")
    assert (done.returncode != 0, "rank 2 failed" in done.stderr) == (True, True)
    assert re.search("Traceback.*ValueError: confidential", report_named_in(done.stderr), re.DOTALL)
    assert not re.search("Traceback|confidential", done.stdout + done.stderr + json.dumps(stored("run")))


def test_one_process_prints_no_cell_either_but_does_print_what_needs_none():
    sites(
        change=lambda site, frame: balanced(site, frame).assign(ward=["secret" if k == 3 else "a" for k in frame.index])
    )
    done = netdro_here(*FIT, "--set=data.min_rows=3")
    assert ("data.exclude=[ward]" in done.stderr, "secret" in done.stderr) == (True, False)
    assert "1 row in which 'ward' is 'secret'" in report_named_in(done.stderr)
    assert "Did you mean 'ill'?" in netdro_here(*FIT, f"--set={MASKED}", "--target=il").stderr
    assert "rank 0 reads every row" in netdro_here("fit", FILES[0], "--target=ill", f"--set={MASKED}").stderr


@pytest.mark.slow
def test_compare_adds_no_clock_under_masks():
    sites()
    done = netdro_here("compare", "sites.yaml", "newton", f"--set={MASKED}", f"--set={LOGGED}", "--out=both")
    assert (done.returncode, stored("both/run-0")["simulated_seconds"]) == (0, None)
    assert not any("simulated time" in line["about"] for line in logs_of("both/run-0"))


def test_compare_logs_its_own_solve_even_if_no_algorithm_suits():
    sites()
    done = netdro_here("compare", "sites.yaml", "admm", f"--set={MASKED}", f"--set={LOGGED}", "--out=both")
    assert (done.returncode, any(line["stage"] == "solving" for line in logs_of("both"))) == (2, True)
