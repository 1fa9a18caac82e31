import gzip
from itertools import product
from pathlib import Path

import pytest

from mosesplugin.corpus.text import Text
from mosesplugin.formats.dictionary.freedict import parse_article, read_dictd
from mosesplugin.formats.dictionary.reading import read_dictionary_entries
from mosesplugin.linguistics.dictionary import read_dictionaries
from mosesplugin.linguistics.settings import find_dictd_files
from mosesplugin.linguistics.word_classes import induce_annotation
from mosesplugin.runtime.errors import InputError
from tools.benchmarks import freedict

CLEAN = [("cat", "gato"), ("ice cream", "helado"), ("year", "año")]
TSV = "cat\tgato\nice cream\thelado\nyear\taño\n"


@pytest.mark.parametrize(
    "content",
    [
        TSV,
        TSV.encode("utf-16"),
        gzip.compress(TSV.encode(), mtime=0),
        TSV.replace("\n", "\t0.5\n"),
        "source,target\n" + TSV.replace("\t", ", "),
        '\ufeffTerm;Spanish;\r\n;;\r\n"cat";"gato";"a,"\r\n\r\n"ice\ncream";helado;\r\nyear;año',
        "sep=;\nen;es\n" + TSV.replace("\t", ";"),
        '"cat"\t"gato"\n"ice cream"\thelado\nyear (time)\t\nyear (time)\taño\n',
    ],
)
def test_spreadsheet_variants_give_the_same_entries(write, content):
    assert read_dictionary_entries(write("d", content)) == CLEAN


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("id,en,es\n", "7,{},{}"),
        ("My words\nNo.,English,Part of speech,Spanish (Mexico)\n", "1,{},noun,{}"),
        ("Target language,Source language\n", "{1},{0}"),
        ("translation,notes,word\n", "{1},a note,{0}"),
        ("", "T-01,0.5,{},{}"),
    ],
)
def test_columns_are_chosen_by_their_header(write, header, row):
    content = header + "\n".join(row.format(*entry) for entry in CLEAN)
    assert read_dictionary_entries(write("d", content)) == CLEAN


@pytest.mark.parametrize("content", ["de,es,en\nKatze,gato,cat\n", "cat,noun,gato\n"])
def test_columns_are_chosen_by_corpus_score(write, content):
    sides = (induce_annotation(Text.from_sentences([[word]])) for word in ("cat", "gato"))
    dictionary = read_dictionaries([str(write("d", content))], *sides)
    assert dictionary.candidates.units(0) == [((0,), ("gato",))]


def test_ambiguous_columns_raise(write):
    with pytest.raises(InputError, match="has the columns de, es, en"):
        read_dictionary_entries(write("d", "de,es,en\nKatze,gato,cat\n"))


@pytest.mark.parametrize("delimiter", ["@", "::", "|||", "=", "-", "→"])
def test_spaced_delimiters_are_not_cut_at_commas(write, delimiter):
    content = "# a list, of words\n" + (TSV + "yes , sir\tsí , señor\n").replace(
        "\t", f" {delimiter} "
    )
    assert read_dictionary_entries(write("d", content))[:4] == [*CLEAN, ("yes , sir", "sí , señor")]


def test_wiktionary_and_ding_labels_are_dropped(write):
    content = (
        "# English :: Spanish\ncat {n} /kæt/ (animal, pet) :: gato {m}, gata {f}\n"
        "kitty {n} SEE: cat ::\nyear | years [pl.] :: año {m} | años {pl}\n"
    )
    assert set(read_dictionary_entries(write("d", content))) == {
        *[("cat", "gato"), ("cat", "gata"), ("cat", "gato, gata")],
        *[("year", "año"), ("years", "años")],
    }


@pytest.mark.parametrize("title", ["My words\n\n", "Made by:,Ana\n", "Words,May\n,\n"])
@pytest.mark.parametrize("delimiter", "\t,")
def test_title_rows_are_skipped(write, title, delimiter):
    content = (title + "English,Spanish\n" + TSV.replace("\t", ",")).replace(",", delimiter)
    assert read_dictionary_entries(write("d", content)) == CLEAN


def test_entry_of_two_language_codes_is_kept(write):
    assert read_dictionary_entries(write("d", "no\tsi\nde\ten\n")) == [("no", "si"), ("de", "en")]


def test_utf_8_that_is_also_valid_euc_jp_gets_no_warning(write, caplog):
    assert read_dictionary_entries(write("d", "year\taño\n")) == [("year", "año")]
    assert not caplog.text


@pytest.mark.parametrize("delimiter", "\t;,")
def test_formula_apostrophe_is_dropped(write, delimiter):
    rows = ["'=|'+1", "\"'-ly\"|'@", "'tis|'＝", "'|l'-"]
    entries = read_dictionary_entries(write("d", "\n".join(rows).replace("|", delimiter)))
    assert entries == [("=", "+1"), ("-ly", "@"), ("'tis", "＝"), ("'", "l'-")]


def test_space_separated_entries_are_read(write):
    content = 'cat gato\r\n, ,\n\n" «\nyear  año \n1,5 1.5\n'
    assert read_dictionary_entries(write("d", content)) == [
        *[("cat", "gato"), (",", ","), ('"', "«"), ("year", "año"), ("1,5", "1.5")]
    ]
    with pytest.raises(InputError, match="line 7: 3 words and no delimiter"):
        read_dictionary_entries(write("d", content + "ice cream helado\n"))


@pytest.mark.parametrize("content", ["ice cream,helado", "ice cream;helado", "ice cream\thelado"])
def test_space_in_cell_is_not_a_delimiter(write, content):
    assert read_dictionary_entries(write("d", content)) == [("ice cream", "helado")]


def test_dictionary_is_read_in_other_encodings(write):
    path = write("d", TSV.encode("cp1252"))
    with pytest.raises(InputError, match=r"line 3: .*resource_encoding="):
        read_dictionary_entries(path)
    assert (
        read_dictionary_entries(path, "cp1252")
        == read_dictionary_entries(write("e", TSV), "cp1252")
        == CLEAN
    )


def test_unmatched_tsv_quotes_lose_no_row(write):
    assert read_dictionary_entries(write("d", f'"\t«\n{TSV}inch\t2"\n'))[1:4] == CLEAN


def test_cell_alternatives_become_entries(write):
    assert {("box", "caja"), ("box", "arca")} < set(
        read_dictionary_entries(write("d", "box\tcaja, arca\n"))
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no dictionary entry"),
        ('{"cat": "gato", "dog": "perro"}', "is JSON"),
        ("cat\ndog\n", "two columns"),
        ('a,b\n"c,d\n', "not CSV"),
    ],
)
def test_non_dictionary_raises(write, content, message):
    with pytest.raises(InputError, match=message):
        read_dictionary_entries(write("d", content))


@pytest.mark.parametrize("encoding", ["euc-jp", "utf-8"])
def test_edict_is_parsed(write, encoding):
    content = (
        "走る(P);奔る [はしる] /(v5r) (1) to run (on foot (fast))/(P)/EntL1X/\n"
        "有る [ある] /(v5r) (uk) to be/\nネコ /(n) {zool} cat/\n"
    )
    assert read_dictionary_entries(write("d", content.encode(encoding))) == [
        *[("走る", "run"), ("奔る", "run"), ("有る", "be"), ("ある", "be"), ("ネコ", "cat")]
    ]


def test_cc_cedict_is_parsed(write):
    content = "# a comment\n貓 猫 [mao1] /cat/CL:隻|只[zhi1]/\n走 走 [zou3] /to walk; to go/\n"
    assert read_dictionary_entries(write("d", content)) == [
        *[("貓", "cat"), ("猫", "cat"), ("走", "walk"), ("走", "go")]
    ]


def test_dictd_is_parsed(write):
    article = 'box /boks/ <n>\n1. caja, arca\n   "a box" - una caja\n2. palco\n see: {x}\n'
    body = write("d.dict", "about\nthis\n" + article.ljust(128))
    index = write("d.index", "00databaseinfo\tA\tL\nbox\tL\tCA\n")
    assert read_dictd(index, body) == [("box", "caja"), ("box", "arca"), ("box", "palco")]
    with pytest.raises(InputError, match="line 1: the entry lies past the end"):
        read_dictd(write("e.index", "box\tL\tDA\n"), body)


@pytest.mark.parametrize(
    ("article", "headwords", "glosses"),
    [
        ("sun //sʌn// //[s<sup>ʌ</sup>n]// <n>\nсо́лнце\na star, seen by day", "sun", "солнце"),
        (
            "clé /kle/ <n, fem>\n1. llave 2.\nOutil\n 3.\nObjet\n2. [[clave]]\n1. personne",
            "clé",
            "llave|clave",
        ),
        ("drei /dʁaɪ/\ntrois\n3. Zahl einer Reihe", "drei", "trois"),
        (
            " [ichi1]  見る /(en)tʃ(ja)l ɽˈɯ/,  (見る) みる /mˈiɽɯ/\n1. (Ichidan verb)\n"
            " (transitive verb)\nto see, to view (e.g. a film, a play)\n2. {診る}\n"
            "         Note: colloquialism\n         Note: abbreviationlook after",
            "見る|みる",
            "to see|see|to view|view|look after",
        ),
        (
            "橋 /(en)tʃ/\n(noun (common))\n [arch] (1) (f) Brücke (übertr.) die (f) Hilfe",
            "橋",
            "Brücke|die Hilfe",
        ),
        (
            "etw. messen /mˈɛsən/ <v>\nmeasure sth. <v> [tech.], gauge <v>ga.,  /ɡˈɑː/ , size\n"
            '      "genau messen"  - measure exactly\n   Synonym: {abmessen}\n\n see: {Maß}',
            "messen",
            "measure|gauge|size",
        ),
        (
            "fly /flaɪ/\nI.  <V> 1.  latać\n 2.  fly high (:fly :high)\n - mierzyć wysoko\n"
            "II.  <V Phras>fly away   odlatywać\nIII.  <N>  mucha",
            "fly",
            "latać|mucha",
        ),
        ("miti /mˈiti/ <n>\n\n Plural of {mti}: trees\n; poles", "miti", "trees|poles"),
        ("air /ˈeə/\n1. hava, nefes. air base hava üssü\n2. havaalanı.", "air", "hava|nefes"),
        ("Ja, gern. /ja/\nYes, please.", "Ja, gern.", "Yes, please."),
    ],
)
def test_freedict_layouts_are_parsed(article, headwords, glosses):
    expected = list(product(headwords.split("|"), glosses.split("|")))
    assert parse_article(article, headwords.split("|"), ("", "eng")) == expected


@pytest.mark.parametrize("pair", ["eng-spa", "fin-eng", "jpn-rus", "deu-fra"])
def test_real_articles_give_clean_entries(pair):
    if not Path(f"/usr/share/dictd/freedict-{pair}.index").exists():
        pytest.skip(f"no FreeDict: apt-get install dict-freedict-{pair}")
    assert freedict.check_dictionary(pair, articles=200, seed=1, show=3) >= 0.95


@pytest.mark.parametrize(
    "entry", [("tree //", "木"), ("tree", "木 2."), ("tree", "a large plant"), ("bush", "木")]
)
def test_freedict_check_finds_defects(entry):
    assert freedict.find_defect("tree", "木", ["tree"], "jpn", set()) is None
    assert freedict.find_defect(*entry, ["tree"], "jpn", set())


@pytest.mark.parametrize("ending", ["", ".index", ".dict.dz"])
def test_installed_freedict_is_read(ending):
    if not Path("/usr/share/dictd/freedict-eng-spa.index").exists():
        pytest.skip("no FreeDict: apt-get install dict-freedict-eng-spa")
    entries = read_dictd(*find_dictd_files(f"/usr/share/dictd/freedict-eng-spa{ending}"))
    assert {("box", "caja"), ("boy", "muchacho"), ("boy", "criado")} < set(entries)


def test_installed_edict_is_read():
    if not Path("/usr/share/edict/edict").exists():
        pytest.skip("no EDICT: apt-get install edict")
    assert {("寺", "temple"), ("行く", "go")} < set(
        read_dictionary_entries("/usr/share/edict/edict")
    )
