"""Our beam elements. Importing this package registers them with xtrack."""

from .._xsuite import kernels, registry
from .axial_lens import AxialMcMillanLens
from .extractor import OneTurnMapExtractor
from .lenses import McMillanLens, McMillanOctupole, McMillanSextupole

element_classes = (
    AxialMcMillanLens,
    McMillanLens,
    McMillanOctupole,
    McMillanSextupole,
    OneTurnMapExtractor,
)
registry.register(element_classes)
kernels.cache_kernels_of(element_classes)
