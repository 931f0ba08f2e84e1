"""Our beam elements. Importing this package registers them with xtrack."""

from .._xsuite import kernels, registry
from .axial_lens import AxialMcMillanLens
from .electron_lens import McMillanElectronLens, ThickSliceMcMillanElectronLens
from .extractor import OneTurnMapExtractor
from .gaussian_kick import GaussianKick
from .lenses import McMillanLens, McMillanOctupole, McMillanSextupole
from .polynomial_map import PolynomialMap

element_classes = (
    AxialMcMillanLens,
    McMillanElectronLens,
    McMillanLens,
    McMillanOctupole,
    McMillanSextupole,
    OneTurnMapExtractor,
    PolynomialMap,
)
registry.register((*element_classes, ThickSliceMcMillanElectronLens))
kernels.cache_kernels_of((*element_classes, ThickSliceMcMillanElectronLens, GaussianKick))
