"""Interrupt and kill `train` and `experiment` at random times, on real text.

It prints the latency of each signal. After every signal the command is run again, and its results
must equal those of an uninterrupted run.
"""

import random
import re
import shutil
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from itertools import islice
from pathlib import Path

from mosesplugin.io.reading import read_lines
from mosesplugin.io.writing import write_lines
from tools.common import create_parser, get_data_directory

COMMANDS = {
    "train": "train -corpus c -f ja -e en -root-dir out -last-step 7 -reordering msd-fe",
    "experiment": "experiment x.toml --out out",
}
EXPERIMENT = """\
lm_order = 3
tuning = { runs = 1, iterations = 2 }
scores.metrics = ["bleu"]
corpus.c = { train = ["c.ja", "c.en"], dev = ["test.ja", "test.en"] }
test.t = ["test.ja", "test.en"]
baseline.symmetrization = "grow-diag"
"""
# In results.json, results.csv and report.html.
_TIMES = re.compile(rb'"seconds": \{.*?\}|"seconds_\w+",[\d.]+|>[\d,.]+ s<', re.DOTALL)


def read_results() -> dict[Path, bytes]:
    files = (
        path for path in Path("out").rglob("*") if path.is_file() and "cache" not in path.parts
    )
    return {path: _TIMES.sub(b"", path.read_bytes()) for path in files}


def measure_command(command: list[str]) -> float:
    started = time.monotonic()
    subprocess.run(command, check=True, capture_output=True)
    return time.monotonic() - started


def interrupt_command(
    command: list[str], signal_number: signal.Signals, delay: float
) -> float | None:
    """Signal `command` after `delay` seconds. Return the seconds from the signal to its exit, or
    None if it had already finished."""
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        time.sleep(delay)
        sent = time.monotonic()
        process.send_signal(signal_number)
        messages = process.communicate()[1].decode()
    latency = time.monotonic() - sent
    if signal_number == signal.SIGINT:
        assert process.returncode in (0, 130, -signal_number) and "Traceback" not in messages, (
            messages
        )
        assert not [*Path("out").rglob("*.partial"), *Path("out").glob("cache/partial/*")]
    return latency if process.returncode else None


def check_interruptions(name: str, times: int, threads: int) -> None:
    command = [sys.executable, "-m", "mosesplugin", *COMMANDS[name].split(), f"--threads={threads}"]
    for _ in range(2):  # The first may compile.
        shutil.rmtree("out", ignore_errors=True)
        duration = measure_command(command)
    expected, rng = read_results(), random.Random(name)
    for signal_number in signal.SIGINT, signal.SIGKILL:
        delays = []
        for _ in range(times):
            shutil.rmtree("out")
            delays.append(
                interrupt_command(command, signal_number, rng.uniform(0.05, 0.95) * duration)
            )
            measure_command(command)
            differing = {path for path, _ in read_results().items() ^ expected.items()}
            assert not differing, differing
        latencies = [delay for delay in delays if delay is not None]
        print(
            f"{name} ({duration:.0f} s), {len(latencies)} × {signal_number.name}: ended after "
            f"{statistics.median(latencies):.2f} s (median), {max(latencies):.2f} s at most",
            flush=True,
        )


def main() -> None:
    parser = create_parser(__doc__)
    parser.add_argument("--pairs", type=int, default=20_000, help="of kyoto/train50k")
    parser.add_argument("--times", type=int, default=20, help="for each signal and command")
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument("--only", choices=COMMANDS)
    arguments = parser.parse_args()
    signal.signal(signal.SIGINT, signal.default_int_handler)  # An ignored one would be inherited.
    corpus = get_data_directory() / "kyoto"
    with tempfile.TemporaryDirectory() as directory, chdir(directory):
        for language in "ja", "en":
            lines = read_lines(next(corpus.glob(f"train50k.{language}*")))
            write_lines(f"test.{language}", islice(lines, 30))
            write_lines(f"c.{language}", islice(lines, arguments.pairs))
        Path("x.toml").write_text(EXPERIMENT)
        for name in [arguments.only] if arguments.only else COMMANDS:
            check_interruptions(name, arguments.times, arguments.threads)
