"""Factored, escaped, unspaced and tagged text, through every command that reads it."""

import gzip
import re
from itertools import product
from pathlib import Path

import pytest

import mosesplugin
from mosesplugin.corpus.text import Text
from mosesplugin.formats.factors import ENTITIES
from mosesplugin.formats.moses.phrase_table import hash_phrases
from mosesplugin.formats.text import find_unspaced_tokens
from mosesplugin.runtime.errors import InputError

SOURCE, TARGET = (
    "l' eau\nl' eau & le sel\nle sel\n",
    "the water\nthe water and the salt\nthe salt\n",
)
LINKS = "0-0 1-1\n0-0 1-1 2-2 3-3 4-4\n0-0 1-1\n"
INPUT, TRANSLATION = "l' eau & le sel\n", "the water and the salt"
UNSPACED = {
    "Japanese": "今日はその大きな犬が公園の中で走っています。",
    "Chinese": "我喜欢猫。",
    "Chinese with split punctuation": "今天那只大狗在公园里跑 ， 然后它就睡着了 。",
    "Thai with spaces between clauses": "วันนี้สุนัขตัวใหญ่วิ่งอยู่ในสวน แล้วมันก็นอนหลับ",
    "Khmer": "ថ្ងៃនេះឆ្កែធំកំពុងរត់នៅក្នុងសួន",
}
TRAIN = "train -corpus c -f fr -e en --links links -lm 0:2:lm --threads 1"
TRANSLATORS = "decode -f model/moses.ini -threads 1 -i in", "ebmt c.fr c.en --links links -i in"


def escape(text):
    return text.replace("&", "&amp;").replace("'", "&apos;")


def add_factors(text):
    return re.sub(r"\S+", r"\g<0>|lemma|X", text)


def add_tags(text):
    return re.sub(r"\S+", r"\g<0>|X", text)


FORMS = str, escape, add_factors, add_tags


@pytest.fixture
def run(cli, write, tmp_path, monkeypatch):
    """Run a command beside the corpus `c`. Return stdout, or stderr if `status` is not 0."""
    monkeypatch.chdir(tmp_path)
    for name, content in {"c.fr": SOURCE, "c.en": TARGET, "links": LINKS, "in": INPUT}.items():
        write(name, content)

    def run_command(command, status=0):
        outcome = cli(*command.split())
        assert outcome.status == status, outcome.err
        return outcome.err if status else outcome.out.strip()

    run_command("lm c.en --order 2 -o lm")
    return run_command


@pytest.mark.parametrize(("corpus_form", "input_form"), list(product(FORMS, FORMS)))
def test_translation_does_not_depend_on_token_form(run, write, corpus_form, input_form):
    write("c.fr", corpus_form(SOURCE))
    write("c.en", corpus_form(TARGET))
    write("in", input_form(INPUT))
    run("lm c.en --order 2 -o lm")
    run(TRAIN)
    assert list(map(run, TRANSLATORS)) == [TRANSLATION] * 2
    words = input_form(INPUT).split()
    assert mosesplugin.Translator("model/moses.ini").translate([words]) == [TRANSLATION.split()]
    examples = mosesplugin.ExampleTranslator.train("c.fr", "c.en", "links")
    assert examples.translate(words) == TRANSLATION.split()
    factored_table = run("phrases c.fr c.en links")
    assert run("phrases c.fr c.en links --only-for in") == factored_table


@pytest.mark.parametrize("form", [add_factors, add_tags])
def test_factored_corpus_gives_the_tables_of_its_words(run, write, form):
    def build_tables():
        run("train -corpus c -f fr -e en -last-step 2 --threads 1")
        run("train -corpus c -f fr -e en -do-steps 3-6 --threads 1")
        table = gzip.decompress(Path("model/phrase-table.gz").read_bytes())
        pairs = list(mosesplugin.extract_phrases("c.fr", "c.en", "links"))
        return table, pairs, run("phrases c.fr c.en links"), run("lm c.en")

    expected = build_tables()
    write("c.fr", form(SOURCE))
    write("c.en", form(TARGET))
    assert build_tables() == expected


@pytest.mark.parametrize("command", [TRAIN, "lm c.fr", "phrases c.fr c.en links"])
def test_missing_factor_in_corpus_names_line_and_token(run, write, command):
    write("c.fr", add_tags(SOURCE).replace("&|X", "&"))
    assert "line 2: '&' has 1 factors" in run(command, status=1)


@pytest.mark.parametrize("command", TRANSLATORS)
def test_missing_factor_in_input_names_line_and_token(run, write, command):
    run(TRAIN)
    write("in", add_tags(INPUT) + "le|X sel\n")
    assert "line 2: 'sel' has 1 factors" in run(command, status=1)


def test_language_model_of_factored_tokens_is_rejected(run, write):
    run(TRAIN)
    write("lm", re.sub("the|water|and|salt", r"\g<0>|X", Path("lm").read_text()))
    assert "has whole factored tokens" in run(TRANSLATORS[0], status=1)


@pytest.mark.parametrize(("model_form", "text_form"), [(str, escape), (escape, str)])
def test_language_model_matches_either_spelling(run, write, model_form, text_form):
    from mosesplugin.lm.model import LanguageModel

    write("c.fr", model_form(SOURCE))
    run("lm c.fr -o lm")
    model = LanguageModel.load("lm")
    expected = model.vocabulary.lookup_ids(model_form(INPUT).split())
    assert model.lookup(text_form(INPUT).split()).tolist() == expected.tolist()


def test_digests_are_equal_exactly_for_equal_unescaped_tokens():
    parts = [*ENTITIES, *ENTITIES.values(), "&am", "amp;", "&#9", "a", ""]
    words = sorted({"".join(each) for each in product(parts, repeat=2)} - {""})
    unescaped = [re.sub("|".join(ENTITIES), lambda m: ENTITIES[m[0]], word) for word in words]
    digests = hash_phrases(Text.from_sentences([words]), 1)[:, 0].tolist()
    assert (
        len(set(zip(digests, unescaped, strict=True))) == len(set(digests)) == len(set(unescaped))
    )


@pytest.mark.parametrize("line", UNSPACED.values(), ids=UNSPACED)
def test_unspaced_text_is_rejected(run, write, line):
    run(TRAIN)
    write("in", f"{line}\n")
    errors = [run(command, status=1) for command in TRANSLATORS]
    write("c.fr", f"{line}\n" * 3)
    write("links", "0-0\n" * 3)
    for command in TRAIN, "lm c.fr", "phrases c.fr c.en links", TRANSLATORS[1]:
        errors.append(run(command, status=1))
    assert all(re.search("no spaces between its words.*prepare --pieces", each) for each in errors)
    with pytest.raises(InputError, match="no spaces"):
        list(mosesplugin.extract_phrases("c.fr", "c.en", "links"))


@pytest.mark.parametrize(
    "line",
    [
        "今日 は その 大きな 犬 が 公園 の 中 で 走っ て い ます 。",
        "今天 那 只 大 狗 在 中华人民共和国 的 公园 里 跑 。",
        "วันนี้ สุนัข ตัว ใหญ่ วิ่ง อยู่ ใน สวน",
        "インターナショナルスクール",
        "▁今日はその大きな 犬が公園の中で走っています。",
        "Donaudampfschifffahrtsgesellschaftskapitän",
        "the sign over the gate of the old temple in the hills reads 今天那只大狗在公园里跑",
    ],
)
def test_segmented_text_is_not_taken_for_unspaced(line):
    assert find_unspaced_tokens(Text.from_sentences([line.split()])) == []


@pytest.mark.parametrize("mode", ["pass-through", "ignore", "exclusive"])
@pytest.mark.parametrize("template", ['<seg id="1"> {} </seg>', "<SEG id=7>{}</SEG>", "<seg>{}"])
def test_seg_tag_is_stripped(run, cli, write, mode, template):
    run(TRAIN)
    write("in", template.format(INPUT.strip()) + "\n")
    outcome = cli(*TRANSLATORS[0].split(), "-xml-input", mode, "-v", 0)
    assert (outcome.out.strip(), outcome.err) == (TRANSLATION, "")
    assert run(TRANSLATORS[1]) == TRANSLATION


@pytest.mark.parametrize(
    "command", [TRAIN, f"{TRAIN} -last-step 5", "phrases c.fr c.en links -o model/phrase-table.gz"]
)
def test_blank_links_write_no_table(run, write, command):
    write("links", "\n" * 3)
    assert "the links give no phrase pair" in run(command, status=1)
    assert not Path("model/phrase-table.gz").exists()


@pytest.mark.parametrize("entry", ["miel\thoney\n", "honey\tmiel\n"])
def test_ebmt_dictionary_without_corpus_words_works_in_either_direction(run, write, entry):
    write("terms.tsv", entry)
    write("in", "le miel\n")
    assert run(f"{TRANSLATORS[1]} --dictionary terms.tsv") == "the honey"
