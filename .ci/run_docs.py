"""Run every example, and each page's Python blocks in order, from an empty folder."""

import os
import re
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENV = os.environ | {"MPLBACKEND": "Agg", "OPENBLAS_NUM_THREADS": "1"}


def command(path):
    if path.suffix == ".py":
        return [str(path)]
    blocks = re.findall(r"^```python\n(.*?)^```", path.read_text(), re.DOTALL | re.MULTILINE)
    return ["-c", "\n".join(blocks)] if blocks else None


def passes(path):
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": ENV, "capture_output": True, "text": True}
        done = subprocess.run([sys.executable, *command(path)], timeout=300, **options)
    good = done.returncode == 0
    print(
        "ok    " if good else "FAILED",
        path.relative_to(ROOT),
        "" if good else done.stderr,
        flush=True,
    )
    return good


# The gallery is drawn by its own test.
paths = [*ROOT.glob("examples/*.py"), ROOT / "README.md", *ROOT.glob("docs/*.md")]
with ThreadPoolExecutor(2) as pool:
    results = list(pool.map(passes, sorted(filter(command, paths))))
sys.exit(not all(results))
