import pytest

from mosesplugin.corpus.text import Bitext
from mosesplugin.linguistics.apertium import extract_translator_entries, find_mode, run_stages
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.settings import ResourceSettings
from mosesplugin.runtime.errors import InputError

pytestmark = pytest.mark.skipif(
    find_mode("eng-spa") is None, reason="no Apertium: apt-get install apertium apertium-eng-spa"
)

ENGLISH = [
    "She took the books out in front of the houses",
    "",
    "they looked carefully for it",
    "they look the man for it",
    "^ $ \\ [ ] [[ a/b < > @ { } * # + ~ \xad \uffff \u3000 `id` &#124; cats",
    "we don &apos;t wait in",
    "front of zzyzx",
]


@pytest.fixture(scope="module")
def resources():
    spanish = [["Sacó", "libros", "del", "mar"]] * len(ENGLISH)
    english = [line.split(" ") if line else [] for line in ENGLISH]
    settings = ResourceSettings(translator="apertium:eng-spa")
    return Resources(Bitext.from_sentences(english, spanish), settings)


def test_tagger_keeps_tokens_of_both_sides(resources):
    assert resources.source.tag_set == "apertium"
    assert resources.source.lemma_tags.words(0)[1:4] == ["take/vblex", "the/det", "book/n"]
    assert resources.source.lemmas.words(5)[1:3] == ["do", "not"]
    assert resources.target.lemmas.words(0) == ["sacar", "libro", "de", "mar"]


def test_candidates_include_multiword_and_separated_units(resources):
    units = dict(resources.given_candidates.units(0))
    assert units[(3,)] == ("libro",)
    assert units[5, 6, 7] == ("delante de",)
    assert units[1, 4] == ("sacar",)
    assert "casa" in units[(9,)]


def test_inseparable_verb_allows_adverb_but_no_object(resources):
    assert dict(resources.given_candidates.units(2))[1, 3] == ("buscar",)
    assert all(len(unit.positions) == 1 for unit in resources.given_candidates.units(3))


def test_reserved_characters_keep_token_positions(resources):
    last = len(ENGLISH[4].split(" ")) - 1
    assert "gato" in dict(resources.given_candidates.units(4))[(last,)]


def test_candidates_skip_unknown_words_and_stay_in_line(resources):
    assert [unit.positions for unit in resources.given_candidates.units(6)] == [(0,), (1,)]


def test_translator_entries_have_all_readings_and_directions(resources):
    entries = set(
        extract_translator_entries(resources.bitext, resources.given_candidates, "eng-spa")
    )
    assert {("book", "libro"), ("book", "reservar"), ("cat", "gato")} <= entries
    assert {("in front of", "delante de"), ("take out", "sacar")} <= entries
    assert {("sea", "mar"), ("home", "casa")} <= entries
    assert not any("zzyzx" in word for entry in entries for word in entry)


def test_failing_stage_is_reported(tmp_path):
    with pytest.raises(InputError, match=r"Apertium \(lt-proc\) stopped"):
        run_stages([["lt-proc", str(tmp_path / "absent.bin")]], ["cat"])
