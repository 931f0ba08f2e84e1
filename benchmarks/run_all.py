"""Every benchmark, one after the other: about half an hour. Keep the machine otherwise idle."""

import subprocess
import sys
from pathlib import Path

for name in ("real_rings", "speed", "ptc", "accuracy", "elements", "stability_diagram", "spill"):
    print(f"\n## {name}\n", flush=True)
    subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
