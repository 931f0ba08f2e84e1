"""The paper's Mu2e study."""

from .comparison import study as study
from .spill import spill_study as spill_study
