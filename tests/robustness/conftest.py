import resource
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from mosesplugin.pipeline import cache_keys


@pytest.fixture
def frozen_clock(monkeypatch):
    """Every stage of an experiment takes no time, so that all of its bytes can be compared."""
    monkeypatch.setattr(cache_keys, "time", SimpleNamespace(monotonic=lambda: 0.0))


@pytest.fixture
def small_disk():
    """Within the block, no file can grow past a size. The kernels must have been compiled."""

    @contextmanager
    def limit_file_size(size):
        before = resource.getrlimit(resource.RLIMIT_FSIZE)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
        try:
            yield
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, before)

    return limit_file_size
