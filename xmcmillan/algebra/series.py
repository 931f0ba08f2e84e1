"""Between madng_tpsa's power series and our coefficient vectors."""

import operator
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from madng_tpsa import Descriptor, Tpsa, TpsaError

from .._xsuite.tpsa import LOCK, ffi, lib
from ..errors import PhysicsError
from .polynomial import Basis


@cache
def descriptor(basis: Basis) -> Descriptor:
    """Kept for the life of the process: a series that outlives its descriptor would crash it."""
    return Descriptor(basis.num_vars, basis.degree)


@cache
def positions(basis: Basis) -> np.ndarray:
    """Where the series library keeps each monomial of the basis. It too runs by degree."""
    return np.array([descriptor(basis).monomial_index(exponents) for exponents in basis.exponents])


def assign(series: Tpsa, p: np.ndarray, basis: Basis) -> None:
    """Overwrite in place, because tracking kernels hold pointers to the series."""
    values = np.empty(basis.size)
    values[positions(basis)] = p
    lib.mad_tpsa_setv(series.ptr, 0, basis.size, ffi.from_buffer("double[]", values))


def to_series(p: np.ndarray, basis: Basis) -> Tpsa:
    series = descriptor(basis).zero()
    assign(series, p, basis)
    return series


def to_vector(series: Tpsa, basis: Basis) -> np.ndarray:
    values = np.zeros(basis.size)
    lib.mad_tpsa_getv(series.ptr, 0, basis.size, ffi.from_buffer("double[]", values))
    return values[positions(basis)]


def read(particle: Any, basis: Basis) -> np.ndarray:
    return np.array([to_vector(coordinate, basis) for coordinate in particle.coordinates])


def write(particle: Any, series: np.ndarray, basis: Basis) -> None:
    for coordinate, p in zip(particle.coordinates, series, strict=True):
        assign(coordinate, p, basis)


def expand_function(
    function: Callable[..., Sequence[Any]], arguments: np.ndarray, basis: Basis
) -> np.ndarray:
    """Call a Python function on power series, and return its outputs as coefficient vectors."""
    try:
        with LOCK:
            outputs = list(function(*(_Guarded(to_series(p, basis)) for p in arguments)))
            zero = descriptor(basis).zero()
            result = np.array([to_vector(zero + _unwrap(output), basis) for output in outputs])
    except (TpsaError, ZeroDivisionError) as error:
        raise PhysicsError(
            f"The function has no Taylor series at {arguments[:, 0]} ({error}). "
            "Expand it about a point where it is smooth."
        ) from error
    except (TypeError, AttributeError) as error:
        raise TypeError(
            f"The function failed on power series ({error}). It must return one value per "
            "argument, built with + - * / ** and NumPy functions such as np.sin: "
            "no math.sin, float() or %."
        ) from error
    if result.shape != arguments.shape:
        raise TypeError(f"The function must return {len(arguments)} values, not {len(result)}.")
    if not np.isfinite(result).all():
        raise PhysicsError("The function gave NaN or infinity. Check its parameters.")
    return result


def _unwrap(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic) and value.ndim == 0:
        value = value.item()
    return value.series if isinstance(value, _Guarded) else value


def _binary(operation: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: "_Guarded", other: Any) -> Any:
        other = _unwrap(other)
        if isinstance(other, np.ndarray):
            return NotImplemented  # NumPy then applies the operation item by item
        result = operation(other, self.series) if reflected else operation(self.series, other)
        return _Guarded(result) if isinstance(result, Tpsa) else result

    return method


def _power(base: Any, exponent: Any) -> Tpsa:
    if isinstance(exponent, Tpsa) or exponent != int(exponent):
        return np.exp(np.log(base) * exponent)
    return base ** int(exponent) if exponent >= 0 else 1 / base ** int(-exponent)


class _Guarded:
    """A series whose powers raise at a singularity. Those of `Tpsa` end the interpreter."""

    def __init__(self, series: Tpsa) -> None:
        self.series = series

    __add__, __radd__ = _binary(operator.add), _binary(operator.add, True)
    __sub__, __rsub__ = _binary(operator.sub), _binary(operator.sub, True)
    __mul__, __rmul__ = _binary(operator.mul), _binary(operator.mul, True)
    __truediv__, __rtruediv__ = _binary(operator.truediv), _binary(operator.truediv, True)
    __pow__, __rpow__ = _binary(_power), _binary(_power, True)
    arctan2, hypot = _binary(np.arctan2), _binary(np.hypot)

    def __neg__(self) -> "_Guarded":
        return _Guarded(-self.series)

    def __pos__(self) -> "_Guarded":
        return self

    def __abs__(self) -> "_Guarded":
        if self.series.const_part == 0:
            raise TpsaError("abs has a kink at zero")
        return _Guarded(abs(self.series))

    def __getattr__(self, name: str) -> Callable[[], "_Guarded"]:
        # np.sin(object) calls object.sin().
        function = getattr(np, name, None)
        if not isinstance(function, np.ufunc):
            raise AttributeError(name)
        return lambda: _Guarded(function(self.series))
