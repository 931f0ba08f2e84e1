"""Our beam elements. Importing this package registers them with xtrack."""

from .._xsuite import kernels, registry
from .axial_lens import AxialMcMillanLens
from .extractor import OneTurnMapExtractor
from .lenses import McMillanLens, McMillanOctupole, McMillanSextupole
from .polynomial_map import PolynomialMap

element_classes = (
    AxialMcMillanLens,
    McMillanLens,
    McMillanOctupole,
    McMillanSextupole,
    OneTurnMapExtractor,
    PolynomialMap,
)
registry.register(element_classes)
kernels.cache_kernels_of(element_classes)
