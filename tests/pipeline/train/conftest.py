import pytest


@pytest.fixture
def train(cli, tmp_path, monkeypatch):
    """Run `train` from fr to en in the test's directory. Returns stderr."""
    monkeypatch.chdir(tmp_path)

    def run(flags, *more, status=0):
        outcome = cli("train", "-f", "fr", "-e", "en", "-cores", "2", *flags.split(), *more)
        assert outcome.status == status, outcome.err
        return outcome.err

    return run


@pytest.fixture
def tiny(write, tmp_path):
    """The corpus `c`, its links and a language model's file."""
    write("c.fr", "le chat\nle chien\n\nun chat gris\n")
    write("c.en", "the cat\nthe dog\nhello\na grey cat\n")
    write("lm", "")
    (tmp_path / "model").mkdir()
    write("model/aligned.grow-diag-final", "0-0 1-1\n0-0 1-1\n\n0-0 2-1 1-2\n")
