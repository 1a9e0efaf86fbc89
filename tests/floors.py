"""Install the lowest allowed version of every dependency into a folder, and solve some problems on two ranks."""

import shutil
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def main(folder):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    floors = [each.replace(">=", "==") for each in project["dependencies"] + project["optional-dependencies"]["mpich"]]
    venv.create(folder, with_pip=True)
    subprocess.run([folder / "bin/python", "-m", "pip", "install", "--quiet", "--editable", ROOT, *floors], check=True)
    netdro = [folder / "bin/python", "-m", "netdro"]
    with tempfile.TemporaryDirectory() as scratch:
        for config in sorted(ROOT.glob("configs/*.yaml")):
            out = Path(scratch, config.stem)
            command = [folder / "bin/mpiexec", "-n", "2", *netdro, "run", config, "--out", out]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL, timeout=600)
            print(f"{config.stem}: solved", flush=True)
        tables = [shutil.copy(ROOT / "configs" / "regression.csv", Path(scratch, f"{k}.csv")) for k in range(3)]
        masked = ["--set=network.masked=true", "--set=network.log=true"]
        command = [folder / "bin/mpiexec", "-n", "2", *netdro, "fit", *tables, "--target=-1", *masked]
        subprocess.run(command, check=True, stdout=subprocess.DEVNULL, timeout=600, cwd=scratch)
        print("a masked fit: solved", flush=True)
        for run in ("regression", "runs/0"):
            subprocess.run([*netdro, "plot", Path(scratch, run)], check=True, stdout=subprocess.DEVNULL)


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
