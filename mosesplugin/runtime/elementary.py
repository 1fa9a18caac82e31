"""Elementwise exp, log and power with the same bits on every processor, for values that reach links
and tables.

NumPy's routines for AVX-512, AVX2 and other processors differ in the last bit, so these call the C
library. A float32 array gives float32 results, and any other gives float64.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mosesplugin.runtime.arrays import Float64s
from mosesplugin.runtime.jit.decorators import lean_kernel

_EXP, _LOG, _LOG2, _LOG10 = range(4)


def exp(values: ArrayLike) -> NDArray[Any]:
    return _map_function(_EXP, values)


def log(values: ArrayLike) -> NDArray[Any]:
    return _map_function(_LOG, values)


def log2(values: ArrayLike) -> NDArray[Any]:
    return _map_function(_LOG2, values)


def log10(values: ArrayLike) -> NDArray[Any]:
    return _map_function(_LOG10, values)


def power(values: ArrayLike, exponent: float) -> NDArray[Any]:
    """Return `values` ** `exponent`, computed in the result's precision, which is faster."""
    inputs = np.asarray(values)
    results = np.array(inputs, np.float32 if inputs.dtype == np.float32 else np.float64, order="C")
    _raise_to_power(results.reshape(-1), results.dtype.type(exponent))
    return results


def _map_function(function: int, values: ArrayLike) -> NDArray[Any]:
    inputs = np.asarray(values)
    results = np.array(inputs, np.float64, order="C")
    _apply_function(function, results.reshape(-1))
    return results.astype(np.float32) if inputs.dtype == np.float32 else results


@lean_kernel
def _apply_function(function: int, values: Float64s) -> None:
    for index in range(len(values)):
        if function == _EXP:
            values[index] = math.exp(values[index])
        elif function == _LOG:
            values[index] = math.log(values[index])
        elif function == _LOG2:
            values[index] = np.log2(values[index])
        else:
            values[index] = math.log10(values[index])


@lean_kernel
def _raise_to_power(values: NDArray[Any], exponent: Any) -> None:
    for index in range(len(values)):
        values[index] **= exponent
