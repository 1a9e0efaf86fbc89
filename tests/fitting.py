"""Running `netdro fit` on small files, and pasting the advice that it gives."""

import re
import subprocess

import numpy as np
import pandas as pd
from support import netdro_here, stored

QUICK = ["--set=ambiguity.radius=0.05", "--set=ambiguity.validation="]


def fit(*arguments):
    return netdro_here("fit", *arguments, "--target=y", *QUICK, "--out=run", "--overwrite")


def model(*arguments):
    """Its objective and its weights, whatever their names and their order."""
    done = fit(*arguments)
    assert done.returncode == 0, done.stderr
    return [stored("run")["objective"], *sorted(stored("run")["x"])]


def advice_in(text):
    """From each case to its options, as a shell splits them."""
    found = {}
    for case, options in re.findall(r"(?m)^ +(.*?): (--set .*)$", text):
        words = subprocess.run(["sh", "-c", f"printf '%s\\0' {options}"], capture_output=True, text=True, check=True)
        found.setdefault(case, words.stdout.split("\0")[:-1])
    return found


def write(path, **columns):
    pd.DataFrame(columns).to_csv(path, index=False)
    return path


def noise(rows=60, seed=0):
    return np.random.default_rng(seed).normal(50, 10, rows).round(2)
