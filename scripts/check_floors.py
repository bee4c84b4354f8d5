"""Run the tests in a fresh environment, with the lowest version of each library that pyproject.toml allows.

    python3.11 scripts/check_floors.py [PYTEST_ARGUMENT ...]

Use the oldest Python that tmjax supports, since old releases have no wheels for newer ones.
"""

import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).parents[1]


def floors() -> list[str]:
    """Each dependency, pinned to its lower bound."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    for requirement in project["dependencies"]:
        if not re.fullmatch(r"[\w.-]+>=[\d.]+", requirement):
            raise SystemExit(f"Write {requirement!r} as NAME>=VERSION, so that its floor can be tested.")
    return [requirement.replace(">=", "==") for requirement in project["dependencies"]]


def main(arguments: list[str]) -> int:
    with tempfile.TemporaryDirectory(prefix="tmjax-floors-") as folder:
        builder = venv.EnvBuilder(with_pip=True)
        builder.create(folder)
        python = builder.ensure_directories(folder).env_exe
        print("Installing", *floors(), flush=True)
        install = [python, "-m", "pip", "install", "--quiet", "--editable", ".[dev]", *floors()]
        if failure := subprocess.run(install, cwd=ROOT).returncode:
            return failure
        return subprocess.run([python, "-m", "pytest", *(arguments or ["-n", "2"])], cwd=ROOT).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
