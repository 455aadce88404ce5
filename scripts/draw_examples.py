"""Redraw the pictures of the manual's examples by running their code.

python scripts/draw_examples.py
"""

import re
import subprocess
import sys
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"

if __name__ == "__main__":
    for page in sorted(DOCS.glob("*.md")):
        text = page.read_text(encoding="utf-8")
        for example in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            if 'savefig("example-' in example:
                subprocess.run([sys.executable, "-c", example], cwd=DOCS / "figures", check=True)
