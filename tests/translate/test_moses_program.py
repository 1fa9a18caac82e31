import sys

import pytest

from mosesplugin.runtime.errors import InputError
from mosesplugin.translate.decoder import Decoder
from mosesplugin.translate.settings import Search
from mosesplugin.translate.translator import MosesProgram
from tests.translate.slow import ToySystem, make_text


@pytest.fixture
def program(write):
    def make(code):
        path = write("moses", f"#!{sys.executable}\nimport sys\n{code}\n")
        path.chmod(0o755)
        return path

    return make


def test_program_receives_weights_search_and_files(tmp_path, program):
    (directory := tmp_path / "a #1 directory").mkdir()
    ini, text = ToySystem.make(directory, 1).ini, make_text("a b c d", "", "b e a")
    script = program(
        "from mosesplugin.cli.main import main\nsys.exit(main(['decode', *sys.argv[1:]]))"
    )
    request = text, 4, {"Distortion0": [-2.0]}, Search(distortion_limit=2)
    actual, expected = (
        MosesProgram(script, ini).n_best(*request),
        Decoder(ini, [text]).n_best(*request),
    )
    assert list(actual.translations) == list(expected.translations)
    assert actual.features == pytest.approx(expected.features, abs=1e-3)


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("sys.exit('no memory')", "failed with status 1: no memory"),
        ("open('n-best', 'w').close()", "translated 0 of 1 lines"),
        ("open('n-best', 'w').write('0 ||| cut')", "line 1: expected 'sentence"),
    ],
)
def test_program_failure_is_reported(tmp_path, program, code, message):
    with pytest.raises(InputError, match=message):
        MosesProgram(program(code), ToySystem.make(tmp_path, 1).ini).translate(make_text("a"))
