"""Run the tests that need a GPU, then print the tables of docs/gpu.md. Needs the test and bench extras."""

import argparse
import subprocess
import sys
from pathlib import Path

import torch

ROOT = Path(__file__).resolve().parents[1]


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    if not torch.cuda.is_available():
        sys.exit(
            f"Torch {torch.__version__} finds no CUDA GPU here, so nothing was tested or timed. "
            "For the counts, which need none, run: python scripts/benchmark.py --only launches"
        )
    # Only the tables go to standard output.
    tests = subprocess.run([sys.executable, "-m", "pytest", "-q", "-m", "cuda"], cwd=ROOT, stdout=sys.stderr)
    if tests.returncode:
        sys.exit("The tests failed on this GPU, so it was not timed.")
    benchmark = ["scripts/benchmark.py", "--device", "cuda", "--only", "launches", "devices"]
    sys.exit(subprocess.run([sys.executable, *benchmark], cwd=ROOT).returncode)


if __name__ == "__main__":
    main()
