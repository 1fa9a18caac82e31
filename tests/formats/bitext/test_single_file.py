"""One file with both sides reads as two files would, in every format."""

import csv
import gzip
import io
import json
import logging
import os
import struct
import sys
import tarfile
from xml.sax.saxutils import escape

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mosesplugin.formats.parallel import read_bitext, stream_bitexts
from mosesplugin.io import reading as reading
from mosesplugin.runtime.errors import InputError

PAIRS = [("the cat", "le chat"), ('he said "no", twice', "il a dit <non> ; déjà"), ("yes", "")]


def list_pairs(bitext):
    return [(" ".join(a), " ".join(b)) for a, b in zip(bitext.source, bitext.target, strict=True)]


@pytest.fixture
def read(write):
    return lambda content, *languages: list_pairs(
        read_bitext(write("corpus", content), languages=languages)
    )


def format_csv(header, rows=PAIRS, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows([header, *rows] if header else rows)
    return text.getvalue()


def format_json_lines(records):
    return "".join(json.dumps(record) + "\n" for record in records)


def build_parquet(records, **options):
    arrow, files = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    stream = io.BytesIO()
    files.write_table(arrow.Table.from_pylist(records, **options), stream, row_group_size=2)
    return stream.getvalue()


def format_tmx(*units, source="en"):
    variant = '<tuv xml:lang="{}"><note>a note</note><seg>{}</seg></tuv>'.format
    body = "\n".join(f"<tu>{''.join(map(variant, u, u.values()))}</tu>" for u in units)
    return f'<?xml version="1.0"?>\n<tmx><header srclang="{source}"/><body>{body}</body></tmx>'


def format_xliff_1(*units, languages='source-language="en-US" target-language="fr"'):
    body = "".join(f"<trans-unit>{unit}</trans-unit>\n" for unit in units)
    return f'<xliff version="1.2"><file {languages}><body>{body}</body></file></xliff>'


def format_xliff_2(*units):
    body = "".join(f"<unit>{unit}</unit>\n" for unit in units)
    return f'<!-- x -->\n<xliff version="2.0" srcLang="en" trgLang="fr"><file>{body}</file></xliff>'


ELEMENTS = [f"<source>{escape(a)}</source><target>{escape(b)}</target>" for a, b in PAIRS]
NESTED = [{"id": str(n), "translation": {"en": a, "fr": b}} for n, (a, b) in enumerate(PAIRS)]
FLAT = [{"no": n, "en": a, "fr": b or None} for n, (a, b) in enumerate(PAIRS)]
FORMS = {
    "csv": lambda: format_csv(["en", "fr"]),
    "semicolons": lambda: "sep=;\n" + format_csv(["English", "French (France)"], delimiter=";"),
    "numbered": lambda: format_csv(["id", "en_text", "fr_text"], [(7, *pair) for pair in PAIRS]),
    "pandas": lambda: format_csv(["", "target", "source"], [(0, b, a) for a, b in PAIRS]),
    "tsv": lambda: format_csv(["eng_Latn", "fra_Latn", "score"], PAIRS, delimiter="\t"),
    "json lines": lambda: format_json_lines(FLAT),
    "nested json lines": lambda: format_json_lines(NESTED),
    "tokens": lambda: format_json_lines({"tgt": b.split(), "src": a.split()} for a, b in PAIRS),
    "json array": lambda: json.dumps(NESTED, indent=2),
    "parquet": lambda: build_parquet(FLAT),
    "nested parquet": lambda: build_parquet(NESTED),
    "tmx": lambda: format_tmx(*({"fr": escape(b), "EN-gb": escape(a)} for a, b in PAIRS)),
    "xliff 1.2": lambda: format_xliff_1(*ELEMENTS),
    "xliff 2": lambda: format_xliff_2(*map("<segment>{}</segment>".format, ELEMENTS)),
}


@pytest.mark.parametrize("form", FORMS)
def test_format_is_read_uncompressed_compressed_and_piped(read, form, monkeypatch):
    content = FORMS[form]()
    data = content if isinstance(content, bytes) else content.encode()
    assert read(data) == read(gzip.compress(data)) == read(data, "en", "fr") == PAIRS
    if isinstance(content, str):
        assert read(content.encode("utf-16")) == PAIRS
    if form not in ("pandas", "tokens"):
        assert read(data, "fr", "en") == [pair[::-1] for pair in PAIRS]
    monkeypatch.setattr(reading, "BLOCK_BYTES", 16)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    assert [pair for part in stream_bitexts("-") for pair in list_pairs(part)] == PAIRS


def test_parquet_reads_maps_and_reports_missing_pyarrow(read, monkeypatch):
    arrow = pytest.importorskip("pyarrow")
    schema = arrow.schema([("translation", arrow.map_(arrow.string(), arrow.string()))])
    data = build_parquet(NESTED, schema=schema)
    assert read(data) == PAIRS
    with pytest.raises(InputError, match=r"cannot read .* as Parquet"):
        read(data[:-20])
    assert read("PAR1 binds ||| PAR1 lie") == [("PAR1 binds", "PAR1 lie")]
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match="pip install 'pyarrow"):
        read(data)


@pytest.mark.parametrize(
    ("content", "languages"),
    [
        ("en,de,fr\ncat,Katze,chat\n", ("en", "fr")),
        ("id,en,fr\nseekor kucing,cat,chat\n", ("en", "fr")),
        ("left,right\ncat,chat\n", ("left", "right")),
        ("cat,chat\n", ("1", "2")),
        ("0.9\tcat\tchat\n", ("2", "3")),
        ("en,fr-CA,fr-FR\ncat,minou,chat\n", ("en", "fr_fr")),
        ('{"en": "cat", "de": "Katze", "fr": "chat"}', ("en", "fr")),
        ('{"text": "cat", "source": "chat"}', ("text", "source")),
        (format_tmx({"en": "cat", "fr-CA": "minou", "fr-FR": "chat"}), ("en", "fr-FR")),
    ],
)
def test_ambiguous_sides_raise(read, content, languages):
    with pytest.raises(InputError, match="languages="):
        read(content)
    assert read(content, *languages) == [("cat", "chat")]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("en,de\na,b\n", "holds en, de, not fr"),
        ("en\tde\na\tb\n", "holds en, de, not fr"),
        ("en,fr\na,b\nyes, sir,oui\n", "line 3: 3 columns, not 2"),
        ("en,fr\n\na\n", "line 3: no separator"),
        ('en,fr\n"a\nb",c\n"d,e\nf,g\n', "line 4: not valid CSV"),
        ('{"en": "a", "fr": "b"}\n{"en": "a", "fr"}\n', "line 2: not valid JSON"),
        ('{"en": "a", "fr": "b"}\n{"en": "a", "fr": ["b c", "d"]}\n', "line 2: 'fr' is neither"),
        ('{"en": "a", "fr": "\\ud83d"}\n', "line 1: 'fr' has half"),
        (
            format_tmx({"en": "a", "fr-CA": "b"}, {"en": "c", "fr-FR": "d"}),
            "fr may mean fr-CA or fr-FR",
        ),
        (format_xliff_1("<target>a</target>"), "no <source>"),
        ('<?xml version="1.0"?><resources/>', "is XML"),
    ],
)
def test_malformed_corpus_error_names_the_cause(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content, "en", "fr")


TITLES = [
    "",
    "\n\n",
    "|\n|\n",
    "My sentences|\n|\n",
    "My sentences\n",
    "|Sheet 1\n",
    '"Sentences, collected\nin the field"|\n',
    "Sentences, collected; checked\n\n",
    "Project:|Demo\nDate:|2024-01-05\n",
    "# exported|today\n",
    "Report|May\n|\n",
    "Source|Target\n",
]


@pytest.mark.parametrize("delimiter", "\t,;")
@pytest.mark.parametrize("title", TITLES)
@pytest.mark.parametrize("columns", ["{}|{}\n", "{2}|{0}|{1}\n"])
def test_title_rows_above_a_header_are_skipped(read, delimiter, title, columns):
    rows = [("en", "fr", "id"), ("the cat", "le chat", 1), ("a dog", "un chien", 2)]
    content = (title + "".join(columns.format(*row) for row in rows)).replace("|", delimiter)
    assert read(content) == [("the cat", "le chat"), ("a dog", "un chien")]
    assert read(content, "fr", "en") == [("le chat", "the cat"), ("un chien", "a dog")]


def test_title_rows_keep_line_numbers_and_the_declared_delimiter(read, monkeypatch):
    with pytest.raises(InputError, match="line 5: no separator"):
        read("sep=|\nTitle|\nen|fr\na|b\nc\n")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b"T\t\n\t\nen\tfr\na\tb\n")))
    assert [list_pairs(part) for part in stream_bitexts("-", languages=("fr", "en"))] == [
        [("b", "a")]
    ]


@pytest.mark.parametrize("delimiter", "\t,")
@pytest.mark.parametrize(
    "header",
    [
        "Source|Target",
        "en|it",
        "Español|Náhuatl",
        "Wixárika|Espanol",
        "Espan\u0303ol|Tu'un savi",
        "Spanish (Mexico)|Northern Sami",
        "es|hch",
        "spa_Latn|quy_Latn",
        "Quelle|Ziel",
        "中文|Hmong",
    ],
)
def test_header_is_not_read_as_a_pair(read, delimiter, header):
    content = f"{header}\nagua|atl\n".replace("|", delimiter)
    assert read(content) == read(content, "1", "2") == [("agua", "atl")]
    assert read(content * 2) == [("agua", "atl")] * 2


def test_tsv_header_chooses_the_sides(read):
    assert read("target\tsource\nthe cat\tel gato\n") == [("el gato", "the cat")]
    assert read(",left,right\n0,cat,chat\n") == read("cat\tchat\n", "en", "fr") == [("cat", "chat")]


@pytest.mark.parametrize(
    "line",
    [
        "Hi.\tHola.",
        "Go.\tVe.",
        "Hi\tOi",
        "no\tnon",
        "de\tof",
        "cat\tgat",
        "English\tInglés",
        "Arabic\tárabe",
    ],
)
def test_first_pair_with_a_language_code_is_kept(read, line):
    expected = [tuple(line.split("\t")), ("it", "es")]
    assert read(f"{line}\nit\tes\n") == expected
    assert read(f"a\t\n{line}\nit\tes\n") == [("a", ""), *expected]


def test_language_id_columns_are_not_a_header(read):
    assert read("en\tfr\ta\tb\nen\tfr\tc\td\n", "3", "4") == [("a", "b"), ("c", "d")]


@pytest.mark.parametrize(
    ("content", "languages", "message"),
    [
        ("Ja\tSi\na\tb\n", (), "line 1: .*languages= Ja Si for a header, or 1 2 for a pair"),
        ("Title\t\nit\tja\na\tb\n", (), "line 2: .*languages= it ja"),
        ("a\tb\nen\tfr\nc\td\n", ("fr", "en"), "line 2: a header, but line 1"),
        ("de\tfr\na\tb\n", ("en", "es"), "holds de, fr, not en"),
        ("Wixarika\tNahuatl\na\tb\n", ("Nahuatl", "Huichol"), "not Huichol"),
        ("en,fr\na,b\nfr,en\nc,d\n", (), "line 3: .*another order"),
        ("en,fr\na,\nb,\n", (), "has 2 source segments but no translation"),
    ],
)
def test_ambiguous_header_raises(read, content, languages, message):
    with pytest.raises(InputError, match=message):
        read(content, *languages)


@pytest.mark.parametrize("pair", [("No.", "No."), ("Ja", "Si"), ("He said", "It gave")])
def test_first_pair_of_language_names_is_not_a_header(read, pair):
    assert read("\t".join(pair), "de", "es") == [pair]


def test_json_records_keep_their_line_numbers(read, caplog):
    content = '\n{"en": "a\\r\\nb", "fr": "c ||| d"}\n\n{"en": 1.50}\n{"fr": NaN, "en": "\\ufeffe"}'
    assert read(content) == [("", ""), ("a b", "c ||| d"), ("", ""), ("1.50", ""), ("e", "")]
    assert "the first is line 4" in caplog.text


@pytest.mark.parametrize(
    "content", ["en,fr\n,a\n\nb,c\n \n\n", '{"fr": "a"}\n\n{"en": "b", "fr": "c"}\n \n\n']
)
def test_trailing_blank_lines_are_not_pairs(read, content):
    assert read(content) == [("", "a"), ("", ""), ("b", "c")]


CELLS = st.text('ab ,"\t\n;', max_size=6).map("x{}".format)


@given(st.lists(st.tuples(CELLS, CELLS), max_size=5), st.sampled_from(",;\t"), st.integers(8, 99))
def test_csv_module_output_round_trips(tmp_path_factory, rows, delimiter, size):
    """The first pair shows that a TSV file is a spreadsheet's."""
    rows, path = [("a\tb", "c"), *rows], tmp_path_factory.getbasetemp() / "cells"
    path.write_bytes(format_csv(["en", "fr"], rows, delimiter=delimiter).encode())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(reading, "BLOCK_BYTES", size)
        actual = list_pairs(read_bitext(path, languages=("en", "fr")))
    assert actual == [tuple(" ".join(cell.split()) for cell in row) for row in rows]


@pytest.mark.parametrize("row", ['"a\tb"\tc d', '"a\r\nb"\tc d', 'a b\t"c\n\nd"', '"a\nb"\t"c\nd"'])
def test_quoted_cell_may_contain_tab_or_line_break(read, row):
    assert read(f'{row}\n"e, f"\tg\n') == [("a b", "c d"), ("e, f", "g")]


def test_tsv_text_quotes_do_not_join_lines(read):
    assert read('"Go\t"Va\nhome"\tdehors"\na\t"b\nc\td"\n') == [
        *[('"Go', '"Va'), ('home"', 'dehors"'), ("a", '"b'), ("c", 'd"')]
    ]


@pytest.mark.parametrize(
    ("header", "line"),
    [("", 'a\t"b'), ("", "a ||| b"), ("en,fr\n", "a,b"), ("", '{"en": "a", "fr": "b"}')],
)
def test_stream_yields_each_line_before_reading_the_next(header, line):
    output, entrance = os.pipe()
    parts = stream_bitexts(f"/dev/fd/{output}")
    for text in header + line, line:
        os.write(entrance, f"{text}\n".encode())
        assert list(next(parts).source) == [["a"]]
    os.close(entrance)
    assert not list(parts)
    os.close(output)


def test_exact_language_tag_takes_precedence_over_varieties(read, caplog):
    content = format_tmx(
        {"es-MX": "carro", "en": "car", "es": "coche"}, {"en": "peach", "es-MX": "durazno"}
    )
    assert read(content, "es", "es-mx") == [("coche", "carro"), ("", "durazno")]
    assert "1 units have no es" in caplog.text
    with pytest.raises(InputError, match="for both sides"):
        read(format_tmx({"en": "a", "pt-BR": "b"}), "pt", "pt-BR")


@pytest.mark.parametrize(
    ("segment", "text"),
    [
        ("one<ph>&lt;BR /&gt;</ph>two", "one two"),
        ('one<ph type="lb"/>!', "one !"),
        (r"one<ut>\line </ut>two", "one two"),
        ("one<br/>two&#13;&#10;three", "one two three"),
        ('one<ept i="1">&lt;/li&gt;</ept>two', "one two"),
        ('one.<ph x="1"/>two <ph>{0}</ph>, (<ph/>three<ph/>)', "one. two , (three)"),
        ('un<bpt i="1">&lt;b&gt;</bpt>do<ept i="1">&lt;/b&gt;</ept><hi>ne</hi>', "undone"),
        ("un<ph>&amp;shy;</ph>done<ph>x<sub>a footnote</sub></ph>", "undone"),
    ],
)
def test_tmx_inline_codes_become_space_or_nothing(read, segment, text):
    assert read(format_tmx({"en": segment, "fr": "x"})) == [(text, "x")]


def test_xliff_1_2_segments_are_pairs(read):
    marked = '<mrk mtype="seg" mid="{}">{}</mrk>'.format
    content = format_xliff_1(
        '<source>un<g id="1">do</g><x ctype="lb"/>it<ph>%s</ph></source><target>a</target>'
        "<alt-trans><source>no</source><target>non</target></alt-trans><note>no</note>",
        f"<source>A. B.</source><seg-source>{marked(1, 'A.')} {marked(2, 'B.')}</seg-source>"
        f"<target>{marked(2, 'D.')}{marked(1, 'C.')}</target>",
        "<source>untranslated</source>",
        languages='source-language="en"',
    )
    assert read(content) == [("undo it", "a"), ("A.", "C."), ("B.", "D."), ("untranslated", "")]


def test_xliff_2_segments_are_pairs(read, caplog):
    caplog.set_level(logging.INFO, "mosesplugin")
    content = format_xliff_2(
        "<mtc:matches><mtc:match><source>no</source><target>non</target></mtc:match></mtc:matches>"
        '<originalData><data id="d">&lt;br/&gt;</data></originalData>'
        '<segment><source>a<ph dataRef="d"/>! <pc id="1">b</pc>c</source>'
        "<target>x</target></segment>"
        "<ignorable><source> </source></ignorable>"
        '<segment><source>d<cp hex="000B"/>e</source><target><sc/>y<ec/>z</target></segment>'
    )
    assert read(content) == [("a ! bc", "x"), ("d e", "yz")]
    assert "the source is en and the target is fr" in caplog.text


@pytest.mark.parametrize(
    ("form", "kind"),
    [("tmx", "TMX"), ("xliff 2", "XLIFF"), ("json lines", "JSON"), ("parquet", "Parquet")],
)
def test_structured_file_is_rejected_as_text(cli, write, form, kind):
    path = write("file", FORMS[form]())
    for command in ["lm", path], ["prepare", path], ["annotate", path], ["align", path, path]:
        status, out, err = cli(*command)
        assert (status, out) == (1, "") and f"is {kind}, not plain text" in err


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ('<srcset setid="test">\n<seg id="1">a</seg>\n', "is SGML"),
        ("<!DOCTYPE html>\n<p>a</p>\n", "is HTML"),
        ("# text = a\n1\ta\ta\tX\t_\t_\t0\troot\t_\t_\n", "is CoNLL-U"),
        ("a\n<SPEAKER ID=1>\nb\n", "line 2: '<SPEAKER ID=1>' is markup"),
        ('<doc id="1" url="x">\na\n', "is markup"),
        ('a\n<a href="b">c</a>\n', "line 2: the markup"),
        ("Yes,sir\nHello, you\nGood morning\n", ""),
        ("version https://git-lfs.github.com/spec/v1\nsize 9\n", "Git LFS pointer"),
        (tarfile.TarInfo("corpus.en").tobuf(), "tar archive"),
        ("en,fr\na b,c\n", "is CSV, not plain text"),
        ('<s> a </s>\n{ " a " : 1 }\n', ""),
        ('{ " a " : 1 }\n', ""),
    ],
)
def test_unsupported_markup_is_identified(cli, write, content, said):
    err = cli("prepare", write("file", content), "--quiet").err
    assert said in err and bool(said) == bool(err)


@pytest.mark.parametrize("token", ["\xa0", "10\u202f000", "a\u3000b", "\x1c"])
def test_unicode_space_in_token_is_reported(write, caplog, token):
    path = write("file", f"a\xa0 ||| b\nc ||| d {token}\n")
    read_bitext(path, raw=(False, True))
    assert not caplog.text
    assert read_bitext(path).target.words(1) == ["d", token]
    assert f"target side of {path}, line 2" in caplog.text


def test_json_translation_object_keeps_its_sibling_fields(read):
    content = format_json_lines([{"source": "a", "translation": {"text": "b", "engine": "m1"}}])
    assert read(content, "source", "translation.text") == read(content) == [("a", "b")]
    assert read(format_json_lines([{"en": "a", "translation": {"fr": "b"}}]), "fr", "en") == [
        ("b", "a")
    ]
    content = format_json_lines([{"source": "ted", "translation": {"en": "a", "hch": "b"}}])
    assert read(content) == read(content, "translation.en", "translation.hch") == [("a", "b")]
    assert read('{"x": {"y": {"en": "a", "fr": "b"}}}', "x.y.en", "x.y.fr") == [("a", "b")]
    with pytest.raises(InputError, match="choose two"):
        read(format_json_lines([{"source": "a", "translation": {"value": "b", "engine": "m1"}}]))


@pytest.mark.parametrize("record", [{"en": "c", "French": "d"}, {"left": "c", "right": "d"}])
def test_json_record_with_renamed_fields_raises(read, record):
    with pytest.raises(InputError, match="line 2: it has"):
        read(format_json_lines([{"en": "a", "fr": "b"}, record]), "en", "fr")


def test_parquet_binary_columns_are_decoded(read, write):
    record = {"en": b"coffee", "fr": "café".encode()}
    nested = {"id": "x", "image": b"\x89PNG", "translation": record}
    tokens = {"en": [b"coffee"], "fr": ["café".encode()]}
    assert read(build_parquet([record])) == read(build_parquet([nested])) == [("coffee", "café")]
    assert read(build_parquet([tokens]), "en", "fr") == [("coffee", "café")]
    path = write("latin", build_parquet([record | {"fr": b"caf\xe9"}]))
    with pytest.raises(InputError, match=r"row 1: 'fr' .*encoding="):
        read_bitext(path)
    assert list_pairs(read_bitext(path, encoding="latin-1")) == [("coffee", "café")]


def test_parquet_fields_without_text_are_not_converted(read):
    arrow = pytest.importorskip("pyarrow")
    text, time, nanoseconds = arrow.string(), arrow.timestamp("ns"), 1700000000123456789
    struct = arrow.struct([("genre", text), ("crawled", time)])
    types = {"en": text, "fr": text, "a": struct, "b": arrow.list_(struct)}
    schema = arrow.schema(types | {"c": arrow.map_(text, time)})
    value = {"genre": "news", "crawled": nanoseconds}
    record = {"en": "a", "fr": "b", "a": value, "b": [value], "c": [("seen", nanoseconds)]}
    assert read(build_parquet([record], schema=schema)) == [("a", "b")]


@pytest.mark.parametrize("magic", [0x184D2A50, 0x184D2A5F])
def test_zstd_with_skippable_frames(read, magic):
    zstd = pytest.importorskip(
        "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
    )
    frames = map(zstd.compress, [b"a ||| b\n", b"c ||| d\n"])
    data = b"".join(struct.pack("<3I", magic, 4, len(frame)) + frame for frame in frames)
    assert read(data) == [("a", "b"), ("c", "d")]
    with pytest.raises(InputError, match="cut short"):
        read(data[:-3])
    with pytest.raises(InputError, match="compressed twice"):
        read(gzip.compress(gzip.compress(b"a ||| b\n")))


@pytest.mark.parametrize("block_bytes", [7, 1 << 22])
@pytest.mark.parametrize(
    ("segment", "expected", "is_repaired"),
    [
        ("e&#x1E;mail un&#xB;correo hy&#31;phen&#0;", "e-mail un correo hyphen", True),
        ("e\x1email\x0cnow", "e-mail now", True),
        ("R&D & more&nbsp;&eacute; &lt;", "R&D & more\xa0é <", True),
        ("&#xD83D;&#xDE00; &#55357;&#56832;", "😀 😀", True),
        ("a&#10;b&#x9;&#33;&#55100;&#233;&amp;#xB;", "a b !\ud73cé&#xB;", False),
        ("<![CDATA[a > b & &#xB; &nbsp;]]>", "a > b & &#xB; &nbsp;", False),
    ],
)
def test_tmx_forbidden_characters_are_repaired(
    read, monkeypatch, caplog, block_bytes, segment, expected, is_repaired
):
    monkeypatch.setattr(reading, "BLOCK_BYTES", block_bytes)
    assert read(format_tmx({"en": segment, "fr": "x"})) == [(expected, "x")]
    assert ("repaired" in caplog.text) == is_repaired


def test_tmx_repeated_language_keeps_each_text(read):
    content = format_tmx(
        {"en": "a", "fr": "b", "FR": "c", "Fr": "b"},
        {"en": "d", "fr": "e", "EN": "f", "FR": "g"},
        {"en": "", "EN": "h", "fr": "i"},
    )
    assert read(content) == [("a", "b"), ("a", "c"), ("d", "e"), ("f", "g"), ("h", "i")]


@pytest.mark.parametrize("encoding", ["utf-16le", "utf-16be", "utf-32le", "utf-32be"])
def test_xml_without_byte_order_mark(read, encoding):
    content = format_tmx({"en": "tea", "fr": "thé"}).replace("?>", f' encoding="{encoding}"?>')
    assert read(content.encode(encoding)) == [("tea", "thé")]


@pytest.mark.parametrize(
    "mark", ['mtype="x-mq-tc" mq:tctype="del"', 'mtype="x-sdl-deleted"', 'type="its:deleted"']
)
def test_xliff_tracked_deletions_are_left_out(read, mark):
    target = f'is <mrk {mark}>shut</mrk><mrk mtype="x-mq-tc" mq:tctype="ins">open</mrk>'
    assert read(format_xliff_1(f"<source>a</source><target>{target}</target>")) == [
        ("a", "is open")
    ]


@pytest.mark.parametrize(
    ("state", "target", "expected"),
    [
        ("new", "Save ", ""),
        ("needs-translation", "Save", ""),
        ("needs-translation", "Ouvrir", ""),
        ("needs-l10n", "Save", ""),
        ("new", "Enregistrer", "Enregistrer"),
        ("translated", "Save", "Save"),
    ],
)
def test_xliff_untranslated_target_is_empty(read, caplog, state, target, expected):
    unit = f'<source>Save</source><target state="{state}">{target}</target>'
    assert read(format_xliff_1(unit, ELEMENTS[0])) == [("Save", expected), PAIRS[0]]
    assert ("1 units have no fr" in caplog.text) == (not expected)


def test_xliff_states_of_version_2_and_trados(read):
    copy = "<source>OK</source><target>OK</target>"
    content = format_xliff_2(f'<segment state="initial">{copy}</segment><segment>{copy}</segment>')
    assert read(content) == [("OK", ""), ("OK", "OK")]
    marks = '<mrk mtype="seg" mid="1">OK</mrk><mrk mtype="seg" mid="2">OK</mrk>'
    unit = f"<source>OK OK</source><seg-source>{marks}</seg-source><target>{marks}</target>"
    states = '<sdl:seg id="1" origin="source"/><sdl:seg id="2" conf="Translated"/>'
    assert read(format_xliff_1(unit + states)) == [("OK", ""), ("OK", "OK")]


@pytest.mark.parametrize("target", ["", "<target/>", '<target state="new">a</target>'])
def test_xliff_without_translations_names_the_cause(read, target):
    with pytest.raises(InputError, match=r"has 2 source segments .*but no translation"):
        read(format_xliff_1(*[f"<source>a</source>{target}"] * 2), "en", "fr")


def test_segment_tags_around_lines_are_removed(write):
    path = write("file", '<seg id="1">a b</seg>\n<seg id="2"> c </seg>\n')
    assert list_pairs(read_bitext(path, path)) == [("a b", "a b"), ("c", "c")]
