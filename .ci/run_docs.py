"""Run every example, and each page's Python blocks in order, from an empty folder.

A how-to must also run without a PhysicsWarning, and draw every picture that it shows.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
HOWTO = ROOT / "docs/howto"
ENV = os.environ | {"MPLBACKEND": "Agg", "OPENBLAS_NUM_THREADS": "1"}
STRICT = "import warnings, xmcmillan; warnings.simplefilter('error', xmcmillan.PhysicsWarning)"


def command(path):
    if path.suffix == ".py":
        return [str(path)]
    blocks = re.findall(r"^```python\n(.*?)^```", path.read_text(), re.DOTALL | re.MULTILINE)
    first = [STRICT] if path.parent == HOWTO else []
    return ["-c", "\n".join(first + blocks)] if blocks else None


def pictures(path):
    return re.findall(r"!\[.*?\]\((.*?)\)", path.read_text()) if path.parent == HOWTO else []


def failure(path, draw):
    """What went wrong, or an empty text."""
    with tempfile.TemporaryDirectory() as folder:
        options = {"cwd": folder, "env": ENV, "capture_output": True, "text": True}
        try:
            done = subprocess.run([sys.executable, *command(path)], timeout=300, **options)
        except subprocess.TimeoutExpired as late:
            return f"It takes over {late.timeout:.0f} s."
        if done.returncode:
            return done.stderr or f"Exit code {done.returncode}."
        for name in pictures(path):
            if not Path(folder, name).exists():
                return f"Its code does not draw {name}."
            if draw:  # with a palette, to keep it small
                picture = Image.open(Path(folder, name)).convert("RGB")
                picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(HOWTO / name, optimize=True)
    return ""


def passes(path, draw):
    start = time.monotonic()
    why = failure(path, draw)
    seconds, name = time.monotonic() - start, os.path.relpath(path, ROOT)
    print("FAILED" if why else "ok    ", f"{seconds:3.0f} s", name, why, flush=True)
    return not why


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("paths", nargs="*", type=Path, help="pages or examples; by default all")
parser.add_argument("--draw", action="store_true", help="replace the how-tos' pictures")
arguments = parser.parse_args()

# The gallery is drawn by its own test.
everything = [*ROOT.glob("examples/*.py"), ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
default = HOWTO.glob("*.md") if arguments.draw else everything
paths = sorted(filter(command, (path.resolve() for path in arguments.paths or default)))
with ThreadPoolExecutor(2) as pool:
    results = list(pool.map(partial(passes, draw=arguments.draw), paths))
sys.exit(not all(results))
