"""Has PyPSA or pandapower export and solve small networks, and stores both for the tests.

    python scripts/make_references.py pypsa
    python scripts/make_references.py pandapower

The two need different versions of pandas, so run each in an environment of its own. Neither needs diffopf.
"""

import argparse
import importlib
import json
from pathlib import Path

FIXTURES = Path(__file__).parents[1] / "tests" / "fixtures" / "grids"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("library", choices=("pypsa", "pandapower"))
    library = parser.parse_args().library
    cases = importlib.import_module(f"references.{library}_cases").solved(FIXTURES)
    version = importlib.import_module(library).__version__
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(case)}" for name, case in cases.items())
    path = FIXTURES / f"{library}-references.json"
    path.write_text(f'{{"version": "{version}", "cases": {{\n{lines}\n}}}}\n', encoding="utf-8")
    for name, case in cases.items():
        print(f"{name:24} {case['objective']:14,.4f}")


if __name__ == "__main__":
    main()
