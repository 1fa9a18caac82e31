"""Scanning tokens and numbers in kernels. A block has complete lines, so it ends in a newline."""

import math

import numpy as np

from mosesplugin.runtime.arrays import Bytes, Int64s, int64
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel

SPACE, TAB, NEWLINE = b" \t\n"
_MINUS, _PLUS, _POINT, _ZERO, _NINE, _E, _I = b"-+.09ei"
_LOWERCASE = 0x20
_POWERS_OF_TEN = 10.0 ** np.arange(309)


def find_line_starts(block: Bytes) -> Int64s:
    """Return the offset of each line in `block`, followed by the block's size."""
    return np.concatenate([[0], np.flatnonzero(block == NEWLINE) + 1])


@inline_kernel
def find_next_token(block: Bytes, position: int) -> tuple[int, int]:
    """Return the start and stop of the next token, or twice the newline's position if none is
    left."""
    while block[position] == SPACE or block[position] == TAB:
        position += 1
    stop = position
    while block[stop] > SPACE or (
        block[stop] != SPACE and block[stop] != TAB and block[stop] != NEWLINE
    ):
        stop += 1
    return position, stop


@inline_kernel
def copy_token(block: Bytes, start: int, stop: int, copy: Bytes, end: int) -> int:
    """Append block[start:stop] and a space to copy[:end], and return the new end."""
    for position in range(start, stop):
        copy[end + position - start] = block[position]
    copy[end + stop - start] = SPACE
    return end + stop - start + 1


@lean_kernel
def parse_number(block: Bytes, start: int, stop: int) -> float:
    """Return block[start:stop] as a decimal number or ±inf, or NaN if it is neither."""
    sign = -1.0 if block[start] == _MINUS else 1.0
    position = start + (block[start] == _MINUS or block[start] == _PLUS)
    if stop - position == 3 and block[position] == _I:
        is_infinity = block[position + 1] == ord("n") and block[position + 2] == ord("f")
        return sign * math.inf if is_infinity else math.nan
    mantissa, digits, point = 0.0, 0, -1
    while _ZERO <= block[position] <= _NINE or (block[position] == _POINT and point < 0):
        if block[position] == _POINT:
            point = digits
        else:
            mantissa = 10 * mantissa + (block[position] - _ZERO)
            digits += 1
        position += 1
    exponent = 0
    if block[position] | _LOWERCASE == _E:
        negative = block[position + 1] == _MINUS
        position += 1 + (negative or block[position + 1] == _PLUS)
        if position == stop:
            return math.nan
        while _ZERO <= block[position] <= _NINE:
            exponent = min(10 * exponent + int64(block[position]) - _ZERO, 9999)
            position += 1
        exponent = -exponent if negative else exponent
    if position != stop or not digits:
        return math.nan
    exponent -= digits - point if point >= 0 else 0
    scale = _POWERS_OF_TEN[min(abs(exponent), len(_POWERS_OF_TEN) - 1)]
    return sign * (mantissa / scale if exponent < 0 else mantissa * scale)
