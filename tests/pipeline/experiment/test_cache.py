import errno
import shutil
import sys
import threading
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from numba.core import event

import mosesplugin
from mosesplugin.corpus.text import Text
from mosesplugin.pipeline import cache_keys
from mosesplugin.pipeline.cache_keys import compute_digest
from mosesplugin.pipeline.experiment.run import get_translation_path, open_experiment_directory


def test_digest_differs_between_values():
    texts = [[["a", "b"]], [["a"], ["b"]], [["a", "c"]], [["ab"]]]
    values = [None, "None", 1, "1", ["a", "b"], ["ab"], [["a"], "b"], [["a", "b"]], {"a": "b"}]
    values += [np.zeros(2, np.int32), np.zeros(1, np.int64), *map(Text.from_sentences, texts)]
    assert len(set(map(compute_digest, values))) == len(values)


def test_damaged_stage_is_rebuilt(experiment):
    expected = experiment.get_results(experiment.base)
    for damage in (lambda data: data[: len(data) // 2], lambda data: data.replace(b"1", b"2")):
        for path in experiment.out.glob("cache/*/*/*"):
            path.write_bytes(damage(path.read_bytes()))
        assert experiment.get_results(experiment.base) == expected


@pytest.mark.parametrize("writes", [0, 1, 3, 5, 8, 12])
def test_full_disk_keeps_earlier_results_and_rerun_recovers(experiment, monkeypatch, writes):
    expected = experiment.get_results(experiment.base)
    shutil.rmtree(experiment.out / "cache")
    paths = [experiment.out / "results.json", *experiment.out.glob("translations/*/*/*")]
    before = list(map(Path.read_bytes, paths))
    remaining, replace = iter(range(writes)), Path.replace

    def replace_or_fail(path, target):
        if next(remaining, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", replace_or_fail)
        outcome = experiment.run(experiment.base)
    assert (outcome.status, "No space left" in outcome.err) == (1, True)
    assert list(map(Path.read_bytes, paths)) == before
    assert experiment.get_results(experiment.base) == expected


def test_second_run_waits_for_directory_lock(tmp_path):
    entered = threading.Event()

    def run_second():
        with open_experiment_directory(tmp_path):
            entered.set()

    with open_experiment_directory(tmp_path):
        threading.Thread(target=run_second).start()
        assert not entered.wait(0.2)
    assert entered.wait(30)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("results.csv", "mine", "is no experiment directory"),
        ("experiment.json", "[]", "damaged or not ours"),
        ("experiment.json", '{"format": "mosesplugin experiment", "version": 2}', "version 2"),
    ],
)
def test_foreign_directory_is_rejected_unchanged(experiment, name, content, message):
    experiment.out.mkdir()
    (experiment.out / name).write_text(content)
    assert message in experiment.run(experiment.base).err
    assert (experiment.out / name).read_text() == content


def test_replaced_translations_are_rejected_as_input(experiment):
    experiment.get_results(experiment.base)
    name = "out/translations/sample/monotone grow-diag/near.1.txt"
    assert (
        "copy it elsewhere"
        in experiment.run(experiment.base + f'[system.a]\ntranslations = "{name}"').err
    )
    assert experiment.read_lines(name)


def test_translation_path_escapes_names():
    path = get_translation_path(Path("out"), "..", "/a/b", "%", 1)
    assert path == Path("out/translations/%2E./%2Fa%2Fb/%25.1.txt")


def test_stage_seconds_exclude_compilation(tmp_path, monkeypatch):
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(cache_keys, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(event, "timer", lambda: clock.now)

    class SlowCompiler(event.Listener):
        def on_start(self, _):
            clock.now += 25

        def on_end(self, _):
            pass

    def make(_):
        clock.now += 2
        return numba.njit(lambda: 1)()

    stages = cache_keys.StageCache(tmp_path)
    with event.install_listener("numba:compile", SlowCompiler()):
        assert stages.run("lm", [], make).seconds == 2
    assert clock.now == 27


def test_stage_keys_cover_every_layer_that_runs(experiment, monkeypatch):
    package, run = Path(mosesplugin.__file__).parent, cache_keys.StageCache.run
    files = defaultdict(set)

    def run_traced(self, stage_type, inputs, make, label=None):
        def make_traced(directory):
            sys.setprofile(lambda frame, *_: files[stage_type].add(frame.f_code.co_filename))
            try:
                return make(directory)
            finally:
                sys.setprofile(None)

        return run(self, stage_type, inputs, make_traced, label)

    systems = "[system.a]\nrecommended = true\n[system.b]\nebmt.language_model = true\n"
    text = experiment.base.replace("runs = 2", "runs = 1") + systems + "prepare = {}\n"
    experiment.get_results(text)  # Imports run code of any layer, so they come first.
    shutil.rmtree(experiment.out)
    monkeypatch.setattr(cache_keys.StageCache, "run", run_traced)
    experiment.get_results(text, "--threads", 1, "--quiet")
    assert files.keys() == cache_keys._STAGE_LAYERS.keys()
    for stage_type, names in files.items():
        paths = (path for path in map(Path, names) if path.is_relative_to(package))
        layers = {path.relative_to(package).parts[0] for path in paths}
        covered = {*cache_keys._BASE_LAYERS, *cache_keys._STAGE_LAYERS[stage_type]}
        assert layers - covered == set(), stage_type


def test_prune_deletes_only_unused_stages(experiment):
    text = experiment.base.replace("runs = 2", "runs = 0")
    experiment.get_results(text)
    (stage,) = (experiment.out / "cache" / "lm").iterdir()
    outside = shutil.copytree(stage, experiment.directory / "copy" / stage.name)
    (experiment.out / "cache" / "ebmt").symlink_to(outside.parent)
    (released := stage.with_name("0" * 32)).mkdir()
    (released / "lm.arpa").touch()
    (released / "record").write_text('{"digests": {"lm.arpa": "0"}}\n0\n')
    notes = [stage / "notes.txt", stage.parent / "notes.txt"]
    for path in notes:
        path.write_text("mine")
    text = text.replace("lm_order = 3", "lm_order = 2")
    experiment.get_results(text, "--prune")
    assert experiment.count_stages("translate") == experiment.count_stages("tables") == 1
    assert not released.exists()
    assert [path.name for path in stage.iterdir()] == ["notes.txt"]
    assert all(path.exists() for path in [*notes, outside / "lm.arpa"])
    assert experiment.run(text).err.count(": reused") == 2
