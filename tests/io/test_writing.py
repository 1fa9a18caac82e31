import random

import numpy as np
from isal import isal_zlib

from mosesplugin.io.writing import GZIP_LEVEL


def compress_block(data):
    packer = isal_zlib.compressobj(GZIP_LEVEL)
    return packer.compress(data) + packer.flush()


def test_gzip_output_is_independent_of_memory_address():
    """At level 1, an address now and then decides whether a text's start is found again."""
    starts = [random.Random(seed).randbytes(40) for seed in range(100)]
    texts = [start + start[2:] + bytes(400) for start in starts]
    expected, spacers = list(map(compress_block, texts)), []
    for _ in range(600):
        spacers.append(np.empty(70_000, np.uint8))  # Never touched, it only takes addresses.
        assert list(map(compress_block, texts)) == expected
