"""What leaves a site: without masks, with them, and in the log."""

import base64
import gzip
import json
import os
import pickle
import re
import signal
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from support import Background, mpirun, netdro, netdro_here, stored

from netdro import InputError, Result, solve
from netdro.launch import commands
from netdro.launch.schema import load
from netdro.network import digits, masks
from netdro.network.masks import Masks

LONELY, SIZES = 2, (53, 47, 31, 42)
"""On a ring of four, agent 2 is a leaf of the tree, and sends its sums to agent 1."""


def clinic(site):
    random, rows = np.random.default_rng(site), SIZES[site]
    frame = pd.DataFrame(
        (random.normal(size=(rows, 3)) * [9, 20, 1] + [55, 130, 1]).round(3), columns=["age", "pressure", "peak"]
    )
    frame["ill"] = 1 * (frame["peak"] + random.normal(size=rows) > 1) if site != LONELY else [0] + [1] * (rows - 1)
    return frame


PATIENT = clinic(LONELY).to_numpy()[0]
FILES = [f"site-{site}.csv" for site in range(4)]


def sites(*overrides, change=lambda site, frame: frame):
    for site, name in enumerate(FILES):
        change(site, clinic(site)).to_csv(name, index=False)
    data = {"files": FILES, "target": "ill", "standardize": True}
    config = {"problem": {"loss": "logistic"}, "ambiguity": {"radius": 0.02, "support": "none"}, "data": data}
    Path("sites.yaml").write_text(yaml.safe_dump(config | {"network": {"topology": "ring"}}))
    return load("sites.yaml", overrides)


def with_wards(site, frame):
    """A category, gaps and weights."""
    frame["ward"] = np.resize(["north", "south", "east" if site else "west"], len(frame))
    frame.loc[site::9, "pressure"] = np.nan
    return frame.assign(w=1.0 + np.arange(len(frame)) % (2 + site))


WARDS = ("data.missing=impute", "data.weight=w")
MASKED, LOGGED = "network.masked=true", "network.log=true"


def log_of(folder, agent):
    return list(map(json.loads, Path(folder, "messages", f"agent-{agent}.jsonl").read_text().splitlines()))


def logs_of(folder):
    return [line for agent in range(4) for line in log_of(folder, agent)]


@pytest.fixture
def drawn(monkeypatch):
    """For each agent and neighbour, the masks that it has drawn, in order."""
    found, agree = defaultdict(list), Masks.agree

    class Tap:
        def __init__(self, stream, kept):
            self.update = lambda zeros: kept.append(stream.update(zeros)) or kept[-1]

    def tapped(self, greetings):
        agree(self, greetings)
        self._streams = {j: Tap(stream, found[self._agent, j]) for j, stream in self._streams.items()}

    monkeypatch.setattr(Masks, "agree", tapped)
    return found


def lone_row(centre, sums, products):
    """From the sums of a site's rows less a centre, and of those times their label less its centre."""
    return centre + ((1 - centre[-1]) * sums - products) / 2


def attack_on_masks(folder, drawn, known):
    """Agent 1 takes the masks that it knows off the lonely site's sums of products."""
    sent = [line for line in log_of(folder, LONELY) if line["masked"]]
    heard = [line for line in log_of(folder, 1) if line["to"] == LONELY and line["about"].startswith("the total")]
    index = [line["about"] for line in sent].index("the columns' sums of products")
    depth, top = heard[index - 1]["message"]["peaks"][-2]
    covered = np.frombuffer(bytes.fromhex(sent[index]["message"]["digits"]), np.uint32).astype(np.int64)
    for neighbour in known:
        covered += np.sign(LONELY - neighbour) * np.frombuffer(drawn[neighbour, LONELY][2 * index], np.uint32).astype(
            np.int64
        )
    places = range(-depth, top + 1)
    values = digits.joined(digits.carried(covered.reshape(len(places), -1)), places)
    return lone_row(np.array(stored(folder)["training"]["mean"]), values[:4], values[-4:])


def test_a_neighbour_rebuilds_a_lone_patient_without_masks_and_not_with_them(drawn):
    result = solve(sites(LOGGED), "plain")
    first = next(line for line in log_of("plain", LONELY) if line["stage"] == "solving")
    (moments,) = first["message"]["content"]["strata"]
    rebuilt = lone_row(np.array(moments["mean"]), np.zeros(4), np.array(moments["scatter"])[-1])
    assert (first["to"], rebuilt[:-1]) == (1, pytest.approx(PATIENT[:-1], abs=1e-9))
    assert any("agent 2 has 1 row with the label 0" in note and "network.masked" in note for note in result.notes)

    solve(sites(LOGGED, MASKED), "masked")
    assert (np.abs(attack_on_masks("masked", drawn, known=[1]) - PATIENT)[:-1] > 1000).all()
    # The attempt is sound: with the help of the other neighbour, which the threat model excludes, it works.
    assert attack_on_masks("masked", drawn, known=[1, 3])[:-1] == pytest.approx(PATIENT[:-1], abs=1e-9)


@pytest.mark.parametrize(
    "settings",
    [
        {"ambiguity": {"radius": 0.05}},
        {"ambiguity": {"radius": 0.05, "support": "label_hull", "order": 2}},
        {"ambiguity": {"radius": 0.05, "clusters": 5, "inflate": True, "order": "inf"}},
        {"ambiguity": {"radius": 0.05, "order": 2, "support": "none"}, "problem": {"loss": "squared"}},
        {"ambiguity": {"radius": 0.05}, "problem": {"loss": "absolute", "risk": {"cvar": 0.3}}},
    ],
)
def test_nothing_that_can_be_read_depends_on_who_holds_which_rows(settings):
    """If any part of one site's data crossed in the clear, it would move with its table."""

    def readable(order, out):
        data = {
            "tables": [with_wards(k, clinic(k)) for k in order],
            "target": "ill",
            "missing": "impute",
            "weight": "w",
        }
        network = {"topology": "ring", "masked": True, "log": True}
        assert (
            solve({"problem": {"loss": "logistic"}, "data": data, "network": network} | settings, out).status
            == "optimal"
        )
        text = "".join(Path(out, "messages", f"agent-{agent}.jsonl").read_text() for agent in range(4))
        noise = r'"(digits|marks|key)": "(\w*)"'
        lines = re.sub(r'"time": "[^"]*"', "", re.sub(noise, lambda found: str(len(found[2])), text)).splitlines()
        return lines, stored(out) | {"seconds": 0}, [path.read_text() for path in sorted(Path(out).glob("traces/*"))]

    assert readable([0, 1, 2, 3], "one") == readable([2, 3, 1, 0], "other")


def test_cross_validation_is_the_same_and_scores_no_site():
    config = ["ambiguity.radius=auto", "ambiguity.radii=[0, 0.03, 0.3]", *WARDS]
    masked, plain = (solve(sites(*config, *own, change=with_wards), f"run{len(own)}") for own in ([MASKED, LOGGED], []))
    assert (masked.names, masked.cross_validation["radius"]) == (plain.names, plain.cross_validation["radius"])
    assert masked.cross_validation["scores"] == pytest.approx(plain.cross_validation["scores"], rel=1e-3)
    assert masked.x == pytest.approx(plain.x, rel=1e-4, abs=1e-6)
    held_out = masked.cross_validation["held_out"]
    assert (held_out["rows"], held_out["sites"], [own.samples for own in masked.agents]) == (173, [], [None] * 4)
    in_the_clear = {line["about"] for line in log_of("run2", LONELY) if not line["masked"]}
    assert in_the_clear == {
        masks.Greeting.about,
        "the agent's outcome, trace and traffic",
        "the number of rows, modulo that of the folds",
    }
    assert netdro_here("plot", "run2").returncode == netdro_here("evaluate", "run2", FILES[0]).returncode == 0


def test_no_mask_is_used_twice_and_no_secret_is_stored(drawn, monkeypatch):
    secrets, derive, generate = [], masks.algorithms.AES, masks.X25519PrivateKey.generate
    monkeypatch.setattr(masks.algorithms, "AES", lambda seed: secrets.append(seed) or derive(seed))
    monkeypatch.setattr(
        masks.X25519PrivateKey, "generate", lambda: secrets.append((key := generate()).private_bytes_raw()) or key
    )
    settings = [MASKED, LOGGED, "ambiguity.validation=folds", "algorithm.checkpoint_every=7"]
    whole = solve(sites(*settings), "whole")
    solve(sites(*settings), "parts")
    for path in Path("parts").glob("checkpoints/*/*"):
        if path.name != min((own.name for own in path.parent.iterdir()), key=lambda name: int(name[6:-8])):
            path.unlink()
    assert np.array_equal(solve(sites(*settings), "parts", resume=True).x, whole.x)

    blocks = np.frombuffer(
        b"".join(own[: len(own) // 8 * 8] for (i, j), each in drawn.items() if i < j for own in each), np.uint64
    )
    assert len(np.unique(blocks)) == len(blocks) > 10_000
    assert len(set(secrets)) == 3 * (4 + 4)
    for path in (path for path in Path().glob("*/**/*") if path.is_file()):
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        assert not any(
            form in content for own in secrets for form in (own, own.hex().encode(), base64.b64encode(own)[:40])
        )


@pytest.mark.parametrize("rounds", [5, 33, 71, 86, 131])
def test_a_run_resumes_within_any_pass(rounds):
    whole = solve(sites(MASKED))
    solve(sites(MASKED, f"algorithm.max_rounds={rounds}", "algorithm.checkpoint_every=1"), "run")
    resumed = solve(sites(MASKED), "run", resume=True)
    assert (resumed.x.tolist(), resumed.objective, resumed.lower_bound) == (
        whole.x.tolist(),
        whole.objective,
        whole.lower_bound,
    )


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 3, 4])
def test_on_any_number_of_ranks_and_after_a_kill(ranks):
    plain, alone = (solve(sites(*WARDS, *own, change=with_wards)) for own in ([], [MASKED]))
    assert (alone.objective, alone.x) == (
        pytest.approx(plain.objective, rel=1e-8),
        pytest.approx(plain.x, rel=1e-5, abs=1e-6),
    )
    flags = ["run", "sites.yaml", "--out=run", *(f"--set={own}" for own in (*WARDS, MASKED, LOGGED))]
    with Background(*flags, ranks=ranks, pace=0.02) as job:
        job.wait_until(Path("run/checkpoints/agent-3/round-96.json.gz").exists, then=0.1)
        os.kill(job.workers()[-1], signal.SIGKILL)
        job.finish()
    done = netdro(*flags, "--resume", ranks=6 - ranks)
    assert "Resuming after round" in done.stdout, done.stderr
    assert (stored("run")["x"], stored("run")["objective"]) == (alone.x.tolist(), alone.objective)
    keys = [line["message"]["key"] for line in log_of("run", 1) if line["about"] == masks.Greeting.about]
    assert (len(keys), len(set(keys))) == (4, 2)


# The command line, with all that a rank hands to MPI written to a file as well.
TAPPED = """
import os, pickle
from netdro.__main__ import main
from netdro.network.channels import Channel
send = Channel.send
def tapped(self, rank, value):
    with open(f"wire-{os.environ['PMI_RANK']}-{rank}", "ab") as file:
        pickle.dump(value, file)
    send(self, rank, value)
Channel.send = tapped
main()
"""


class Leaves(pickle.Pickler):
    """It sees all that is pickled, and shares no code with the log."""

    def __init__(self):
        super().__init__(open("/dev/null", "wb"))  # noqa: PTH123, SIM115
        self.numbers, self.texts, self.framing = Counter(), set(), {"alive", "leaving"}

    def persistent_id(self, value):
        if isinstance(value, np.ndarray) and value.dtype.kind == "u":
            self.texts.add(value.tobytes().hex())
        elif isinstance(value, np.ndarray | np.generic | float) or type(value) is int:
            self.numbers.update(repr(float(own)) for own in np.ravel(value))
        elif isinstance(value, bytes | str):
            self.texts.add(value.hex() if isinstance(value, bytes) else json.dumps(value)[1:-1])
        else:
            self.framing |= {getattr(value, key, "") for key in ("__module__", "__qualname__")}
            return None
        return "seen"


def numbers_in(value):
    if isinstance(value, dict | list):
        return [
            own
            for inner in ([*value, *value.values()] if isinstance(value, dict) else value)
            for own in numbers_in(inner)
        ]
    return (
        [repr(float(value))]
        if re.fullmatch(r"-?(inf|[\d.]+(e[-+]\d+)?)|nan|True|False", str(value)) and len(str(value)) < 30
        else []
    )


@pytest.mark.parametrize(
    "arguments",
    [
        ["run", "sites.yaml", f"--set={MASKED}", *(f"--set={own}" for own in WARDS)],
        *(
            pytest.param(own, marks=pytest.mark.slow)
            for own in (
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
        assert [own for own in sent.texts - sent.framing if own not in text and own[0] != "_"] == [], wire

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


def test_names_that_are_no_category_stay_home_even_from_small_tables():
    sites(change=lambda site, frame: frame[:12].assign(name=[f"Name {site} {k}" for k in range(12)]))
    done = netdro_here("fit", *FILES, "--target=ill", f"--set={LOGGED}", "--set=ambiguity.radius=0.1", "--out=run")
    assert re.search(r"left out +name", done.stdout)
    assert "name 2" not in json.dumps(logs_of("run")).lower()


def test_only_a_hull_for_each_label_needs_their_moments():
    def strata(support):
        solve(sites(LOGGED, f"ambiguity.support={support}"), support)
        messages = (line["message"] for line in logs_of(support) if "scatter" in line["about"])
        return {len(own.get("content", own)["strata"]) for own in messages}

    assert (strata("hull"), strata("none"), strata("label_hull")) == ({1}, {1}, {2})


def rare(column, common, other):
    def change(site, frame):
        frame[column] = np.where(np.arange(len(frame)) < (2 if site == 1 else 9), other, common)
        return frame.assign(ill=np.arange(len(frame)) % 2)

    return change


@pytest.mark.parametrize(
    ("change", "expected"), [(rare("ward", "a", "b"), "ward=b"), (rare("smoker", 1, 0), "smoker=0")]
)
def test_the_note_counts_each_category(change, expected):
    notes = commands.check(str(sites(change=change) and "sites.yaml"), [])
    assert f"neighbour: agent 1 has 2 rows with {expected}. " in notes
    assert "Warning" not in commands.check("sites.yaml", [MASKED])


def test_a_group_that_the_totals_give_away_is_noted_under_masks():
    sites(change=lambda site, frame: frame.assign(ward=np.where(np.arange(len(frame)) < [20, 1, 0, 0][site], "b", "a")))
    assert "so few rows with ward=b that the totals can give them away" in commands.check("sites.yaml", [MASKED])


@pytest.mark.parametrize(
    ("change", "settings", "expected", "fix"),
    [
        (None, [], "site-2.csv: data.min_rows is 3, but it has only 1 row in which 'ill' is '0'", "data.min_rows=1"),
        (None, ["data.positive=1"], "only 1 row in which 'ill' is not positive", "data.min_rows=1"),
        (None, ["problem.loss=absolute", "data.min_rows=40"], "site-2.csv: .* only 31 rows", "data.min_rows=31"),
        (rare("ward", "a", "B"), [], "site-1.csv: .* only 2 rows in which 'ward' is 'b'", "data.exclude=ward"),
        (rare("ward", "a", None), ["data.missing=impute"], r"'ward' is \(missing\)", "data.missing=drop"),
        (rare("zone", 7, 8), ["data.categorical=zone"], "only 2 rows in which 'zone' is '8'", "data.min_rows=2"),
    ],
)
@pytest.mark.parametrize("masked", [[], [MASKED]])
def test_an_agent_with_too_few_rows_refuses_before_it_sends_anything(change, settings, expected, fix, masked):
    settings, change = ["data.min_rows=3", LOGGED, *masked, *settings], {"change": change} if change else {}
    with pytest.raises(InputError, match=expected):
        solve(sites(*settings, **change), "run")
    assert not Path("run/messages").exists()
    assert solve(sites(*settings, fix, **change), "run").status == "optimal"


def test_agents_that_are_dealt_their_rows_refuse_too():
    pd.concat([clinic(site).assign(site=site) for site in range(4)]).to_csv("all.csv", index=False)
    with pytest.raises(InputError, match="agent 2 has only 1 row in which 'ill' is '0'"):
        solve(sites("data={file: all.csv, target: ill, site: site, min_rows: 2}"))


def test_a_category_that_only_the_others_show_is_refused_before_its_words_are_sent():
    def change(site, frame):
        wards = ["secret"] + ["1"] * (len(frame) - 1) if site == 1 else np.resize(["a", "b", "c"], len(frame))
        return frame.assign(ward=wards, ill=np.arange(len(frame)) % 2)

    with pytest.raises(InputError, match="1 row in which 'ward' is 'secret'"):
        solve(sites("data.min_rows=2", LOGGED, change=change), "run")
    assert "secret" not in json.dumps(logs_of("run"))


@pytest.mark.parametrize("setting", [MASKED, "data.min_rows=1"])
def test_an_error_that_quotes_a_cell_is_told_only_where_it_arose(setting):
    sites(change=lambda site, frame: frame.astype(str).replace(str(PATIENT[0]), "confidential"))
    done = mpirun(4, "-c", TAPPED, "run", "sites.yaml", f"--set={setting}", "--out=run")
    assert (done.returncode, done.stderr.count("'confidential' is not a finite number")) == (2, 1)
    assert "rank 2 refused its input" in done.stderr
    assert not any(b"confidential" in wire.read_bytes() for wire in Path().glob("wire-*"))


TWO = f"data.files={FILES[:2]}"


@pytest.mark.parametrize(
    ("settings", "expected", "fix"),
    [
        ([TWO], "three agents or more", [f"data.files={FILES[:3]}"]),
        (["network.topology=star"], "only agent 0 links agent 1 to the rest", ["network.topology=ring"]),
        (["network.topology=path"], "only agent 1 links agent 0 to the rest", ["network.extra_edges=[[0, 3]]"]),
        (["algorithm=admm"], "under admm each agent's estimates cross in the clear", ["algorithm=newton"]),
        (["algorithm={name: admm, variant: paper}"], "cross in the clear", ["algorithm=newton"]),
        (["algorithm=exchange"], "exchange is central", ["network.masked="]),
        (
            ["data={file: site-0.csv, target: ill}", "network.agents=4"],
            "rank 0 reads every row",
            ["data.file=", f"data.files={FILES}"],
        ),
        (["ambiguity.validation=sites"], "would undo the masks", ["ambiguity.validation=folds"]),
        (
            ["ambiguity.support={A: [[0, 0, 1]], b: [9], lower: -9, upper: 999}"],
            "does not solve supports with rows",
            ["network.masked="],
        ),
    ],
)
def test_what_masks_cannot_protect_is_refused_with_advice_that_works(settings, expected, fix):
    sites()
    with pytest.raises(InputError, match=expected):
        commands.check("sites.yaml", [MASKED, *settings])
    assert "ready to run" in commands.check("sites.yaml", [MASKED, *settings, *fix])


@pytest.mark.parametrize("name", ["chance", "robust-lp", "semi-infinite", "own-loss", "own-algorithm"])
def test_other_kinds_and_methods_are_refused(name):
    with pytest.raises(InputError, match=r"network\.masked"):
        commands.check(name, [MASKED])


def test_masks_choose_their_method_and_check_says_what_is_still_seen():
    sites(change=with_wards)
    text = commands.check("sites.yaml", [MASKED, *WARDS, "algorithm.max_rounds=999", "ambiguity.radius=auto"])
    seen = text.partition("still seen")[2]
    assert "newton" in text and "per agent" not in text
    assert all(words in seen for words in ("columns", "levels of ward", "labels 0, 1", "totals", "weight", "modulo 5"))
    assert "still seen" not in commands.check("sites.yaml", list(WARDS))


def test_fit_takes_a_ring_and_compare_marks_what_masks_refuse():
    sites()
    done = netdro_here("fit", *FILES, "--target=ill", f"--set={MASKED}", "--set=ambiguity.radii=[0.1]", "--out=fit")
    assert (done.returncode, load("fit/config.yaml").network.topology) == (0, "ring")
    assert netdro_here("plot", "fit", "--reference").returncode == 0
    done = netdro_here("compare", "sites.yaml", "newton", "admm", f"--set={MASKED}", f"--set={LOGGED}", "--out=both")
    assert pd.read_csv("both/compare.csv")["status"].tolist() == ["optimal", "unsuitable"]
    assert Result.load("both/run-0").agents[0].samples is None
