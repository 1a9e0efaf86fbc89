"""What a neighbour can read, with masks and without, and that masks leave the answer as it is."""

import base64
import gzip
import json
import os
import re
import signal
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from clinics import (
    FILES,
    LOGGED,
    LONELY,
    MASKED,
    PATIENT,
    WARDS,
    clinic,
    log_of,
    logs_of,
    sites,
    with_wards,
)
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey
from cryptography.hazmat.primitives.ciphers import algorithms
from support import Background, netdro, netdro_here, stored

from netdro import solve
from netdro.network import secure_sum
from netdro.network.secure_sum import Masks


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
    values = secure_sum.from_digits(secure_sum.propagate_carries(covered.reshape(len(places), -1)), places)
    return lone_row(np.array(stored(folder)["training"]["mean"]), values[:4], values[-4:])


def test_a_neighbour_rebuilds_a_lone_patient_without_masks_and_not_with_them(drawn):
    result = solve(sites(LOGGED), "plain")
    first = next(line for line in log_of("plain", LONELY) if "scatter matrix" in line["about"])
    (moments,) = first["message"]["strata"]
    rebuilt = lone_row(np.array(moments["mean"]), np.zeros(4), np.array(moments["scatter"])[-1])
    assert (first["to"], rebuilt[:-1]) == (1, pytest.approx(PATIENT[:-1], abs=1e-9))
    assert any("agent 2 has 1 row with the label 0" in note and "network.masked" in note for note in result.notes)

    solve(sites(LOGGED, MASKED), "masked")
    assert (np.abs(attack_on_masks("masked", drawn, known=[1]) - PATIENT)[:-1] > 1000).all()
    # The attempt is sound: with the help of the other neighbour, which the threat model excludes, it works.
    assert attack_on_masks("masked", drawn, known=[1, 3])[:-1] == pytest.approx(PATIENT[:-1], abs=1e-9)


@pytest.mark.repeats(quick=1)
@pytest.mark.parametrize(
    "settings",
    [
        {"ambiguity": {"radius": 0.05}},
        {"ambiguity": {"radius": 0.05, "support": "label_hull", "order": 2}},
        {"ambiguity": {"radius": 0.05, "clusters": 5, "inflate": True, "order": "inf"}},
        {"ambiguity": {"radius": 0.05, "order": 2, "support": "none"}, "problem": {"loss": "squared"}},
        {"ambiguity": {"radius": 0.05}, "problem": {"loss": "absolute", "risk": {"cvar": 0.3}}},
        {"ambiguity": {"radius": 0.05}, "problem": {"loss": "logistic", "decision": {"integer": [0]}}},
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


@pytest.mark.slow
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
        secure_sum.Greeting.about,
        "the agent's outcome, trace and traffic",
        "the number of rows, modulo that of the folds",
    }
    assert netdro_here("plot", "run2").returncode == netdro_here("evaluate", "run2", FILES[0]).returncode == 0


def test_no_mask_is_used_twice_and_no_secret_is_stored(drawn, monkeypatch):
    secrets, derive, generate = [], algorithms.AES.__init__, X25519PrivateKey.generate
    monkeypatch.setattr(algorithms.AES, "__init__", lambda self, seed: secrets.append(seed) or derive(self, seed))
    monkeypatch.setattr(
        X25519PrivateKey, "generate", lambda: secrets.append((key := generate()).private_bytes_raw()) or key
    )
    settings = [MASKED, LOGGED, "ambiguity.validation=folds", "algorithm.checkpoint_every=7"]
    whole = solve(sites(*settings), "whole")
    solve(sites(*settings), "parts")
    common = set.intersection(*({path.name for path in own.iterdir()} for own in Path("parts").glob("checkpoints/*/")))
    for path in Path("parts").glob("checkpoints/*/*"):
        if path.name != min(common, key=lambda name: int(name[6:-8])):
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


@pytest.mark.repeats(quick=1)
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
    settings = *WARDS, MASKED, LOGGED, "algorithm.checkpoint_every=10"
    flags = ["run", "sites.yaml", "--out=run", *(f"--set={own}" for own in settings)]
    with Background(*flags, ranks=ranks, pace=0.02) as job:
        job.wait_until(Path("run/checkpoints/agent-3/round-30.json.gz").exists, then=0.1)
        os.kill(job.workers()[-1], signal.SIGKILL)
        job.finish()
    done = netdro(*flags, "--resume", ranks=6 - ranks)
    assert "Resuming after round" in done.stdout, done.stderr
    assert (stored("run")["x"], stored("run")["objective"]) == (alone.x.tolist(), alone.objective)
    keys = [line["message"]["key"] for line in log_of("run", 1) if line["about"] == secure_sum.Greeting.about]
    assert (len(keys), len(set(keys))) == (4, 2)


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
