"""Output that cannot be written is an error, and what is written stays."""

import errno
import os
import resource
import stat
import subprocess
import sys
import time

import pytest

from mosesplugin.io.writing import write_lines
from mosesplugin.runtime.errors import InputError

LINKS = "0-0 1-1 2-2\n" * 9000
PROGRAM = [sys.executable, "-m", "mosesplugin"]
WRITE = "from mosesplugin.io.writing import *; write_lines({!r}, ['0-0 1-1 2-2'] * 9000)"
BUFFERING = pytest.mark.parametrize("unbuffered", ["", "1"])


def run(command, unbuffered="", size_limit=None, closed=None, **streams):
    def prepare():
        if size_limit:
            resource.setrlimit(resource.RLIMIT_FSIZE, (size_limit, size_limit))
        if closed is not None:
            os.close(closed)

    variables = os.environ | {"PYTHONUNBUFFERED": unbuffered, "PYTHONDONTWRITEBYTECODE": "1"}
    streams = {"stderr": subprocess.PIPE} | streams
    return subprocess.run(command, env=variables, preexec_fn=prepare, text=True, **streams)


@BUFFERING
@pytest.mark.parametrize("words", [["--help"], ["--version"], ["shims", "--help"]])
def test_short_write_of_help_is_an_error(tmp_path, words, unbuffered):
    with (tmp_path / "out").open("w") as out:
        result = run([*PROGRAM, *words], unbuffered, size_limit=5, stdout=out)
    assert result.returncode == 1
    assert result.stderr == "mosesplugin: error: cannot write standard output: File too large\n"


@BUFFERING
def test_short_write_in_python_is_an_error(tmp_path, unbuffered):
    program = WRITE.format("-").replace("9000", "1")
    with (tmp_path / "out").open("w") as out:
        result = run([sys.executable, "-c", program], unbuffered, size_limit=5, stdout=out)
    assert "FileAccessError: cannot write standard output: File too large" in result.stderr


@BUFFERING
def test_non_blocking_pipe_loses_no_output(unbuffered):
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    variables = os.environ | {"PYTHONUNBUFFERED": unbuffered}
    command = [sys.executable, "-c", WRITE.format("-")]
    with subprocess.Popen(command, stdout=writing, env=variables) as process:
        os.close(writing)
        with os.fdopen(reading) as pipe:
            first = pipe.read(1)
            time.sleep(0.3)
            assert first + pipe.read() == LINKS
    assert process.returncode == 0


def test_closed_stream_is_an_error_only_if_used(tmp_path, write):
    assert "cannot write standard output" in run([*PROGRAM, "--help"], closed=1).stderr
    links = write("links", LINKS)
    assert "cannot read standard input" in run([*PROGRAM, "aer", "-", links], closed=0).stderr
    for number in range(3):
        assert run([*PROGRAM, "shims", tmp_path / str(number)], closed=number).returncode == 0


def test_log_on_full_disk_does_not_fail_the_run(tmp_path):
    with (tmp_path / "log").open("w") as log:
        log.write("." * 9000)
        log.flush()
        result = run(
            [*PROGRAM, "shims", tmp_path / "shims", "--only", "atools"], size_limit=9000, stderr=log
        )
    assert result.returncode == 0


def test_dev_stdout_appends_to_the_redirected_file(write):
    path = write("out", "before\n")
    with path.open("a") as out:
        run([sys.executable, "-c", WRITE.format("/dev/stdout")], stdout=out)
        out.write("after\n")
    assert path.read_text() == f"before\n{LINKS}after\n"


def test_failed_numpy_write_leaves_no_file(tmp_path):
    program = "from mosesplugin.io.writing import *; import numpy, sys\n"
    program += "with open_atomic(sys.argv[1]) as stream: numpy.save(stream, numpy.ones(99))"
    result = run([sys.executable, "-c", program, tmp_path / "a.npy"], size_limit=200)
    assert "FileAccessError: cannot write" in result.stderr
    assert not list(tmp_path.iterdir())


@pytest.fixture
def synced(monkeypatch, tmp_path):
    """For each sync, the inode, the size if it is a file's, and whether out/final was there."""
    calls = []

    def record_sync(descriptor):
        status = os.fstat(descriptor)
        size = status.st_size if stat.S_ISREG(status.st_mode) else None
        calls.append((status.st_ino, size, any(tmp_path.glob("out/final*"))))

    monkeypatch.setattr(os, "fsync", record_sync)
    return calls


@pytest.mark.parametrize("suffix", ["", ".gz", ".bz2", ".xz", ".zst"])
def test_file_is_synced_before_rename_and_directory_after(tmp_path, synced, suffix):
    path = tmp_path / "out" / f"final{suffix}"
    write_lines(path, ["text"])
    assert synced == [
        (tmp_path.stat().st_ino, None, False),
        (path.stat().st_ino, path.stat().st_size, False),
        (path.parent.stat().st_ino, None, True),
    ]


def test_failed_fsync_keeps_old_file_unless_unsupported(monkeypatch, write):
    def fail(_):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(os, "fsync", fail)
    path, number = write("file", "old\n"), errno.EIO
    with pytest.raises(InputError, match=r"cannot write .*file: Input/output error"):
        write_lines(path, ["new"])
    assert [file.read_text() for file in path.parent.iterdir()] == ["old\n"]
    number = errno.EINVAL
    write_lines(path, ["new"])
    assert path.read_text() == "new\n"
