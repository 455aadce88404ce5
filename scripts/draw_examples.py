"""Redraw the pictures of docs/examples.md by running its code.

python scripts/draw_examples.py
"""

import re
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"

if __name__ == "__main__":
    page = (DOCS / "examples.md").read_text(encoding="utf-8")
    for example in re.findall(r"^```python\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        subprocess.run([sys.executable, "-c", example], cwd=DOCS / "figures", check=True)
