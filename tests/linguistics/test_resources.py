import json
import subprocess
import sys
from argparse import ArgumentParser
from pathlib import Path

import pytest

from mosesplugin.cli.commands.alignment import add_resource_options, build_resource_settings
from mosesplugin.corpus.links import Links
from mosesplugin.corpus.text import Bitext
from mosesplugin.formats.candidates import HEADER
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.settings import ResourceSettings
from mosesplugin.runtime.errors import InputError


def test_settings_from_keys_resolve_relative_paths():
    keys = {
        "source_annotation": "spacy:en_core_web_sm",
        "target_annotation": "tags.es",
        "dictionaries": ["a.tsv", "/b.index"],
    }
    settings = ResourceSettings.from_keys(keys, Path("/config"))
    assert settings.files() == list(
        map(Path, ["/config/tags.es", "/config/a.tsv", "/b.index", "/b.dict.dz"])
    )
    assert ResourceSettings.from_keys(json.loads(json.dumps(settings.to_keys()))) == settings


def test_settings_from_options(write):
    parser = ArgumentParser()
    add_resource_options(parser)
    path = str(write("a", ""))
    arguments = parser.parse_args(["--dictionary", path] * 2 + ["--source-annotation", "factors"])
    assert build_resource_settings(arguments) == ResourceSettings(
        "factors", dictionaries=(path, path)
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"dictionary": "a"}, "did you mean 'dictionaries'"),
        ({"dictionaries": [1]}, "expected text"),
        ({"dictionaries": [""]}, "a name or a path"),
        ({"translator": "moses"}, "expected apertium:MODE"),
        ({"translator": "apertium:eng-spa", "candidates": "a"}, "not both"),
        ({"translator": "apertium:zzz-yyy"}, "apt-get install apertium apertium-yyy-zzz"),
        ({"source_annotation": "spacy"}, "needs a name"),
        ({"source_annotation": "fugasi"}, "no such file; an annotation is induced"),
    ],
)
def test_invalid_settings_are_rejected(keys, message):
    with pytest.raises(InputError, match=message):
        ResourceSettings.from_keys(keys).check()


def test_options_import_no_numpy():
    code = "import sys, mosesplugin.cli.commands.text; print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


def test_resources_default_to_factors_or_induced_tags():
    resources = Resources(Bitext.from_sentences([["Cats|cat|NNS"]] * 2, [["gatos"]] * 2))
    assert list(resources.bitext.source) == [["Cats"]] * 2
    assert (resources.source.tag_set, resources.target.tag_set) == ("penn", "induced")
    assert resources.user_dictionary is resources.given_candidates is None
    links = Links.from_pairs([[(0, 0)]] * 2)
    assert resources.get_dictionary(links) is resources.get_dictionary(links)
    assert resources.get_dictionary(links).candidates.units(0) == [
        ((0,), (resources.target.lemmas.words(0)[0],))
    ]


def read_test_candidates(write, content):
    settings = ResourceSettings(candidates=str(write("c", content)))
    bitext = Bitext.from_sentences([["turn", "it", "on"], ["x"]], [["a"], ["b"]])
    return Resources(bitext, settings).given_candidates


def test_candidates_file_is_sorted_and_folded(write):
    row = '[{"source": [1], "target": ["lo"]}, {"source": [2, 0], "target": ["Dar  luz"]}]'
    assert list(read_test_candidates(write, f"{json.dumps(HEADER)}\n{row}\n\n")) == [
        [((0, 2), ("dar luz",)), ((1,), ("lo",))],
        [],
    ]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("[]", "1 lines after its header but the corpus has 2"),
        ('[]\n[{"source": [1], "target": ["a"]}]', "line 3: .* count from 0"),
        ('[{"source": [0], "target": "a"}]\n[]', "line 2: expected"),
        ("[\n[]", "line 2: expected"),
    ],
)
def test_invalid_candidates_are_rejected(write, rows, message):
    with pytest.raises(InputError, match=message):
        read_test_candidates(write, f"{json.dumps(HEADER)}\n{rows}\n")


def test_candidates_of_unknown_version_are_rejected(write):
    with pytest.raises(InputError, match="line 1: expected"):
        read_test_candidates(write, json.dumps(HEADER | {"version": 2}) + "\n[]\n[]\n")
