"""`network.log`: it holds all that is sent."""

import json
import pickle
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from clinics import (
    FILES,
    LOGGED,
    LONELY,
    MASKED,
    TAPPED,
    WARDS,
    log_of,
    logs_of,
    sites,
    with_wards,
)
from support import mpirun, netdro_here, stored

from netdro import InputError, solve


class Leaves(pickle.Pickler):
    """It sees all that is pickled, and shares no code with the log."""

    def __init__(self):
        super().__init__(open("/dev/null", "wb"))  # noqa: PTH123, SIM115
        self.numbers, self.texts, self.framing = Counter(), set(), {"alive", "leaving"}

    def persistent_id(self, value):
        if isinstance(value, np.ndarray) and value.dtype.kind == "u":
            self.texts.add(value.tobytes().hex())
        elif isinstance(value, np.ndarray | np.generic | float) or type(value) is int:
            self.numbers.update(repr(float(number)) for number in np.ravel(value))
        elif isinstance(value, bytes | str):
            self.texts.add(value.hex() if isinstance(value, bytes) else json.dumps(value)[1:-1])
        else:
            self.framing |= {getattr(value, key, "") for key in ("__module__", "__qualname__")}
            self.framing |= set(getattr(value, "stored_as", ()))  # The log shows these fields under other names.
            return None
        return "seen"


def numbers_in(value):
    if isinstance(value, dict | list):
        return [
            number
            for inner in ([*value, *value.values()] if isinstance(value, dict) else value)
            for number in numbers_in(inner)
        ]
    return (
        [repr(float(value))]
        if re.fullmatch(r"-?(inf|\.?\d[\d.]*(e[-+]\d+)?)|nan|True|False", str(value)) and len(str(value)) < 30
        else []
    )


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", "sites.yaml", f"--set={MASKED}", *(f"--set={setting}" for setting in WARDS)],
        *(
            pytest.param(arguments, marks=pytest.mark.slow)
            for arguments in (
                ["fit", *FILES, "--target=ill", f"--set={MASKED}", "--set=ambiguity.radii=[0, 0.1]"],
                ["fit", *FILES, "--target=ill", "--set=ambiguity.radii=[0, 0.1]"],
                ["run", "regression", "--set=network={topology: ring, agents: 4, loss: 0.2, clock: {}}"],
                ["run", "robust-lp", "--set=network={topology: ring, agents: 4, asynchronous: true, clock: {}}"],
                ["run", "own-algorithm", "--set=network={topology: ring, agents: 4}", "--set=algorithm.max_rounds=9"],
            )
        ),
    ],
)
def test_the_log_holds_every_byte_that_crosses(arguments):
    sites(change=with_wards)
    done = mpirun(4, "-c", TAPPED, *arguments, f"--set={LOGGED}", "--out=run")
    assert done.returncode in (0, 3), done.stderr
    wires = list(Path().glob("wire-*"))
    assert len(wires) >= 8
    for wire in wires:
        (sender, receiver), sent = map(int, wire.name.split("-")[1:]), Leaves()
        with wire.open("rb") as file:
            while file.peek():
                sent.dump(pickle.load(file))
        addressed = (receiver, f"agent {receiver}", f"rank {receiver}", "all ranks")
        lines = [line for line in log_of("run", sender) if line["to"] in addressed]
        logged = Counter(numbers_in([[line["from"], receiver, line["message"]] for line in lines]))
        assert not sent.numbers - logged, wire
        text = json.dumps(lines)
        # The rest is framing: a sign of life, a goodbye, and the names of classes and of private attributes.
        assert [word for word in sent.texts - sent.framing if word not in text and word[0] != "_"] == [], wire

    counted = Counter()
    for line in logs_of("run"):
        counted[line["from"], line["to"]] += line.get("bytes", 0)
    if "regression" not in arguments and "own-algorithm" not in arguments:  # Resent copies, and the judge's own run
        assert +counted == {(sender, receiver): size for sender, receiver, size in stored("run")["links"]}
    assert {line["stage"] for line in log_of("run", 3)} == {"set-up", "solving", "collection"}


def test_a_log_is_replaced_only_with_its_run_and_needs_a_folder():
    solve(sites(LOGGED), "run")
    length = len(log_of("run", 1))
    with pytest.raises(InputError, match="outside the support"):
        solve(sites(LOGGED, "ambiguity.support={upper: 1}"), "run", overwrite=True)
    assert len(log_of("run", 1)) > length
    solve(sites(LOGGED), "run", overwrite=True)
    assert len(log_of("run", 1)) == length
    with Path("run/messages/agent-1.jsonl").open("a") as file:
        file.write('{"cut sho')
    solve(sites(LOGGED), "run", resume=True)
    assert json.loads(Path("run/messages/agent-1.jsonl").read_text().splitlines()[length + 1])["stage"] == "set-up"
    solve(sites(), "run", overwrite=True)
    assert not list(Path("run").glob("messages/*"))
    with pytest.raises(InputError, match="Pass out"):
        solve(sites(LOGGED))


def test_what_a_refused_fit_had_sent_is_logged():
    sites(change=lambda site, frame: frame.assign(ill=[f"case {site} {k}" for k in range(len(frame))]))
    done = netdro_here("fit", *FILES, "--target=ill", f"--set={LOGGED}", "--out=run")
    assert "cannot be the target" in done.stderr
    assert any("counts of numbers" in line["about"] for line in log_of("run", LONELY))


def test_each_site_gets_a_summary_that_adds_up_its_log():
    def table(section):
        rows = [line.strip("| ").split(" | ") for line in section.splitlines() if line.startswith("|")][2:]
        return {row[0]: [int(cell.replace(",", "")) for cell in row[1:3]] for row in rows}

    for resume in (False, True):
        solve(sites(LOGGED, MASKED), "run", resume=resume)
        page, lines = Path("run/messages/agent-2.md").read_text(), log_of("run", LONELY)
        clear, masked = map(table, page.split("## ")[1:])
        hessians = [line for line in lines if line["masked"] and line["about"].startswith("the Hessian, the gradient")]
        assert masked["the Hessian, the gradient and the cost"] == [
            len(hessians),
            sum(line["bytes"] for line in hessians),
        ]
        assert {kind: times for kind, (times, _) in clear.items()} == Counter(
            line["about"] for line in lines if not line["masked"]
        )
        assert (sum(times for times, _ in masked.values()), len(page.splitlines()) < 60) == (
            sum(line["masked"] for line in lines),
            True,
        )
    solve(sites(LOGGED), "run", overwrite=True)
    assert "## Masked" not in Path("run/messages/agent-2.md").read_text()
