import os
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from mosesplugin.io import index_file
from mosesplugin.io.index_file import IndexFormat
from mosesplugin.io.writing import MANIFEST, replace_directory


@pytest.fixture
def source(tmp_path, monkeypatch):
    monkeypatch.setattr(index_file, "MIN_SOURCE_BYTES", 1)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    (tmp_path / "model").mkdir()
    (tmp_path / "model/numbers").write_bytes(b"123")
    return tmp_path / "model/numbers"


def load_index(source, parameters=""):
    """Check the index of `source` against its bytes, and return whether it was built."""
    calls = []

    def build(_):
        calls.append(source)
        return source.read_text(), {"bytes": np.frombuffer(source.read_bytes(), np.uint8)}

    index = IndexFormat("test").load([source], build, parameters)
    assert index.value.encode() == index.arrays["bytes"].tobytes() == source.read_bytes()
    return bool(calls)


def get_index_path(source):
    return source.with_name(f".{source.name}.test.index")


def test_index_is_reused_after_move_and_copy(source, tmp_path):
    assert [load_index(source), load_index(source)] == [True, False]
    shutil.copytree(source.parent, tmp_path / "copy", copy_function=shutil.copyfile)
    source.parent.rename(tmp_path / "moved")
    assert not load_index(tmp_path / "copy/numbers")
    assert not load_index(tmp_path / "moved/numbers")


def test_index_is_rebuilt_for_new_content_of_equal_size_and_mtime(source):
    load_index(source)
    status = source.stat()
    while source.stat().st_ctime_ns == status.st_ctime_ns:  # The clock has coarse ticks.
        source.write_bytes(b"456")
        os.utime(source, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert load_index(source)


def test_index_is_rebuilt_for_other_parameters_or_version(source, monkeypatch):
    assert load_index(source) and load_index(source, "other")
    monkeypatch.setattr(index_file, "VERSION", index_file.VERSION + 1)
    assert load_index(source, "other")


def test_index_is_rebuilt_after_any_bit_flip_or_truncation(source):
    load_index(source)
    path = get_index_path(source)
    data, status = path.read_bytes(), path.stat()
    for n in range(len(data)):
        for damaged in data[:n], data[:n] + bytes([data[n] ^ 1 << n % 8]) + data[n + 1 :]:
            path.write_bytes(damaged)
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
            assert load_index(source)
    assert path.read_bytes() == data


def test_index_falls_back_to_user_cache_and_then_memory(source, tmp_path, caplog):
    get_index_path(source).mkdir()  # Unlike permissions, this also stops root.
    assert [load_index(source), load_index(source)] == [True, False]
    shutil.rmtree(tmp_path / "cache")
    (tmp_path / "cache").touch()
    assert load_index(source)
    assert "each run indexes" in caplog.text
    assert set(source.parent.iterdir()) == {source, get_index_path(source)}


def test_concurrent_loads_build_once(source):
    barrier = threading.Barrier(4)

    def load_together(_):
        barrier.wait()
        return load_index(source)

    with ThreadPoolExecutor(4) as pool:
        assert sum(pool.map(load_together, range(4))) == 1


def test_index_has_permissions_of_source(source):
    source.chmod(0o600)
    load_index(source)
    assert get_index_path(source).stat().st_mode & 0o777 == 0o600


def test_index_leaves_staging_without_manifest_entry(source, tmp_path):
    with replace_directory(tmp_path / "out", "test", "numbers") as directory:
        load_index(shutil.copy(source, directory.staging / "numbers"))
    assert not load_index(tmp_path / "out/numbers")
    assert "index" not in (tmp_path / "out" / MANIFEST).read_text()
