import os
import shutil
import subprocess
import sys
import zipfile

import pytest
from support import ANSWERS, ROOT, netdro, stored


@pytest.mark.slow
def test_the_wheel_runs_the_bundled_configs_outside_the_checkout(tmp_path):
    source = tmp_path / "a-checkout"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "runs", "figures", "*.egg-info"))
    subprocess.run(
        [sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True, capture_output=True
    )
    with zipfile.ZipFile(next((source / "dist").glob("*.whl"))) as wheel:
        wheel.extractall("site")
        assert not [name for name in wheel.namelist() if "/tests/" in name]

    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    assert netdro("run", "regression", "--out", "run", "--ranks", 2, env=environment).returncode == 0
    assert str(tmp_path / "site") in (tmp_path / "run" / "config.yaml").read_text()
    assert stored("run")["lower_bound"] <= ANSWERS["regression"]["optimum"] <= stored("run")["objective"]

    for name in ("own-algorithm", "relaxed-admm", "gradient-tracking"):
        assert netdro("init", name, "mine", env=environment).returncode == 0
        for ranks in (1, 3):
            done = netdro("run", f"mine/{name}.yaml", "--out", f"{name}-{ranks}", "--ranks", ranks, env=environment)
            assert done.returncode == 0, done.stderr
        assert stored(f"{name}-1")["x"] == stored(f"{name}-3")["x"]
    flags = ["run", "mine/own-algorithm.yaml", "--out", "parts", "--resume", "--ranks", 2]
    netdro(*flags, "--set", "algorithm.max_rounds=55", env=environment)
    assert "Resuming after round 50" in netdro(*flags, env=environment).stdout
    assert stored("parts")["x"] == stored("own-algorithm-1")["x"]
