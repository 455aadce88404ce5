"""Run diffopf or its tests from a clone, setting up a private environment in .venv on first use.

python run.py solve [ARGUMENTS]     any diffopf command
python run.py test [ARGUMENTS]      the tests; arguments go to pytest
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
EXTRAS = {"test": "[test]", "train": "[train]"}


def install(extra: str) -> None:
    constraints = ROOT / "constraints.txt"
    wanted = (ROOT / "pyproject.toml").read_bytes() + constraints.read_bytes() + extra.encode()
    stamp = ENVIRONMENT / f"installed-{hashlib.sha256(wanted).hexdigest()[:16]}"
    if stamp.exists():
        return
    print(f"Installing diffopf{extra} into {ENVIRONMENT}. This takes a few minutes, once.", file=sys.stderr)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    command = [
        str(PYTHON),
        "-m",
        "pip",
        "install",
        "--quiet",
        "--constraint",
        constraints.name,
        "-e",
        f".{extra}",
    ]
    if subprocess.run(command, cwd=ROOT, stdout=sys.stderr).returncode:
        sys.exit("The installation failed; pip's message is above.")
    stamp.touch()


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036 - this file runs before pip can check the version
        sys.exit("diffopf needs Python 3.11 or newer.")
    command = arguments[0] if arguments else ""
    install(EXTRAS.get(command, ""))
    if command == "test":
        pytest = [str(PYTHON), "-m", "pytest", "-q", "-n", "auto", "--maxprocesses", "4", *arguments[1:]]
        return subprocess.run(pytest, cwd=ROOT).returncode
    return subprocess.run([str(PYTHON), "-m", "diffopf", *arguments]).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
