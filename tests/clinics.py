"""Four sites' tables, one with a lone healthy patient, and ways to see what their agents send."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import yaml

from netdro.launch.config.loading import load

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


def rare(column, common, other):
    def change(site, frame):
        frame[column] = np.where(np.arange(len(frame)) < (2 if site == 1 else 9), other, common)
        return frame.assign(ill=np.arange(len(frame)) % 2)

    return change


WARDS = ("data.missing=impute", "data.weight=w")
MASKED, LOGGED = "network.masked=true", "network.log=true"


def log_of(folder, agent):
    return list(map(json.loads, Path(folder, "messages", f"agent-{agent}.jsonl").read_text().splitlines()))


def logs_of(folder):
    return [line for agent in range(4) for line in log_of(folder, agent)]


# The command line, with all that a rank hands to MPI written to a file as well.
TAPPED = """
import os, pickle
from netdro.__main__ import main
from netdro.network.mpi_transport import Channel
send = Channel.send
def tapped(self, rank, value):
    with open(f"wire-{os.environ['PMI_RANK']}-{rank}", "ab") as file:
        pickle.dump(value, file)
    send(self, rank, value)
Channel.send = tapped
main()
"""
