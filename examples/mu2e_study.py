"""The paper's Mu2e study, as `xmcmillan mu2e --out mu2e` runs it."""

from pathlib import Path

from xmcmillan.extraction.mu2e import study

print(study(Path("mu2e")))  # also writes mu2e/mu2e.txt and mu2e/mu2e.png
