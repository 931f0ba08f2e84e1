"""The paper's Mu2e study."""

from .comparison import study as study
