import pytest

from mosesplugin.align.aligner import align
from mosesplugin.cli.shims import CALL_FLAG
from mosesplugin.cli.shims import shared_alignment as aligning


@pytest.fixture
def shims(cli, tmp_path, monkeypatch):
    """A directory of shims. The test runs in its own directory, with its own temporary one."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tmp").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "tmp"))
    assert cli("shims", "bin").status == 0
    return tmp_path / "bin"


@pytest.fixture
def call(cli, shims):
    """Run a shim's command line in this process, as its launcher would."""

    def run(line, *more, status=0):
        name, *words = line.split()
        outcome = cli("shims", CALL_FLAG, name, shims / name, *words, *more)
        assert outcome.status == status, outcome.err
        return outcome

    return run


@pytest.fixture
def configure(shims):
    return (shims / "mosesplugin.toml").write_text


@pytest.fixture
def left_over(tmp_path):
    """The files that calls have left for each other."""
    return lambda: [path for path in (tmp_path / "tmp").rglob("*") if path.is_file()]


@pytest.fixture
def trainings(monkeypatch):
    """The tasks that the shims have trained on."""
    tasks = []

    def record_training(*arguments, **keywords):
        aligned = align(*arguments, **keywords)
        if keywords.get("model") is None:
            tasks.append(aligned.task)
        return aligned

    monkeypatch.setattr(aligning, "align", record_training)
    return tasks


@pytest.fixture
def corpus(write):
    """c.fr and c.en, and both in `joined`. One pair has an empty side."""
    things = {"chat": "cat", "chien": "dog", "vélo": "bike", "mur": "wall", "livre": "book"}
    colours = {"gris": "grey", "noir": "black", "rouge": "red", "vert": "green"}
    pairs = [
        (f"{un} {thing} {colour}", f"{a} {colours[colour]} {things[thing]}")
        for un, a in [("un", "a"), ("le", "the")]
        for thing in things
        for colour in colours
    ]
    pairs += [("", "hello"), ("le chat de Marie dort", "Marie 's cat is asleep now")]
    pairs += [(f"le {thing}", f"the {things[thing]}") for thing in things]
    write("c.fr", "".join(f"{source}\n" for source, _ in pairs))
    write("c.en", "".join(f"{target}\n" for _, target in pairs))
    write("joined", "".join(f"{source} ||| {target}\n" for source, target in pairs))
    return pairs
