"""The benchmarks, one after the other. Keep the machine otherwise idle.

fit.py and flat_spill.py are run apart: each takes half an hour.
"""

import subprocess
import sys
from pathlib import Path

NAMES = (
    "real_rings",
    "speed",
    "ptc",
    "accuracy",
    "driving_terms",
    "separatrix",
    "elements",
    "fast_line",
    "stability_diagram",
    "spill",
)

for name in NAMES:
    print(f"\n## {name}\n", flush=True)
    subprocess.run([sys.executable, Path(__file__).with_name(f"{name}.py")], check=True)
