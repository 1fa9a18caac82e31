"""The hash table of every kernel: open addressing with linear probing.

A table is an array of records whose length is a power of two. Each record has an integer field
`key`, which is 0 in a free slot, and any other fields.

A sequence is keyed by its 64-bit hash from `update_hash`, and sequences with equal hashes are
treated as equal. Among a million sequences, a collision occurs once in 30 million runs.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mosesplugin.runtime.arrays import int64, uint64
from mosesplugin.runtime.jit.decorators import inline_kernel, lean_kernel

Records = NDArray[Any]

SLOT_DTYPE = np.dtype([("key", np.int64), ("value", np.int64)])


def create_hash_table(dtype: DTypeLike, max_keys: int) -> Records:
    """Return an empty table whose load factor with `max_keys` keys is below 2/3."""
    return np.zeros(1 << (int(max_keys) * 3 // 2 + 1).bit_length(), dtype)


@inline_kernel
def hash_to_slot(table: Records, key: int) -> Any:
    """Return the index at which probing for `key` starts."""
    return uint64(key) * uint64(0x9E3779B97F4A7C15) >> uint64(32) & uint64(len(table) - 1)


@inline_kernel
def find_slot(table: Records, key: int) -> Any:
    """Return the record of `key`, or else the free one where it belongs. `key` must not be 0.

    To insert, set the fields of the returned record.
    """
    mask = uint64(len(table) - 1)
    slot = hash_to_slot(table, key)
    while table[slot].key != key and table[slot].key != 0:
        slot = (slot + uint64(1)) & mask
    return table[slot]


@inline_kernel
def pack_pair(first: int, second: int) -> int:
    """Return the key of two non-negative 32-bit integers, such as word ids. It is never 0."""
    return (int64(first) + 1) << 32 | int64(second)


@inline_kernel
def unpack_pair(key: int) -> tuple[int, int]:
    """Invert `pack_pair`."""
    return (key >> 32) - 1, key & 0xFFFFFFFF


@inline_kernel
def update_hash(digest: int, value: int) -> int:
    """Return the hash of the sequence whose hash is `digest`, extended by `value`."""
    bits = uint64(digest) * uint64(0x9E3779B97F4A7C15) + uint64(value) + uint64(1)
    bits = (bits ^ (bits >> uint64(32))) * uint64(0xD6E8FEB86659FD93)
    return int64(bits ^ (bits >> uint64(29)))


@lean_kernel
def init_table(slots: Records, max_keys: int) -> int:
    """Clear a table for `max_keys` keys at the start of `slots`, and return its length.

    `slots` must have at least 4 * `max_keys` records.
    """
    size = 2
    while size < 2 * max_keys:
        size *= 2
    for index in range(size):
        slots[index].key = 0
    return size


@inline_kernel
def find_or_insert(table: Records, digest: int) -> Any:
    """Return the `SLOT_DTYPE` record of `digest`, inserting it with the value -1 if it is
    missing."""
    key = digest | 1
    slot = find_slot(table, key)
    if not slot.key:
        slot.key, slot.value = key, -1
    return slot
