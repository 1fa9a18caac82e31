import gzip
import zipfile
from xml.etree import ElementTree

import pytest

from mosesplugin.formats.parallel import read_bitext
from mosesplugin.linguistics.resources import Resources
from mosesplugin.linguistics.tag_sets import Universal
from mosesplugin.runtime.errors import InputError

OPUS = """<?xml version="1.0" encoding="utf-8"?>
<!DOCTYPE cesAlign PUBLIC "-//CES//DTD XML cesAlign//EN" "">
<cesAlign version="1.0">
<linkGrp targType="s" fromDoc="en/a.xml.gz" toDoc="es/a.xml.gz">
<link id="SL1" xtargets="1 2;1" />
<link xtargets="3;" />
</linkGrp>
<linkGrp targType="s" fromDoc="en/b.xml.gz" toDoc="es/b.xml.gz"><link xtargets="1;1"/></linkGrp>
</cesAlign>"""
DOCUMENTS = {
    "en/a.xml": '<document><s id="1"><time id="T1"/><w id="1.1">Hi</w><w id="1.2">!</w></s>'
    '<s id="2"><chunk><w>R&amp;D</w></chunk></s><s id="3"><w>Yes</w></s><meta>9</meta></document>',
    "es/a.xml": '<text><p id="p1"><s id="1">\n ¡ Ho<hi>la</hi><br/>I+D\n</s></p></text>',
    "en/b.xml": '<cesDoc><s id="1"><w>ice cream</w></s></cesDoc>',
    "es/b.xml": '<?xml version="1.0" encoding="iso-8859-1"?><cesDoc><s id="1">limón</s></cesDoc>',
}
PAIRS = [("Hi ! R&D", "¡ Hola I+D"), ("Yes", ""), ("ice_cream", "limón")]


def read_pairs(path, **options):
    bitext = read_bitext(path, **options)
    return list(zip(map(" ".join, bitext.source), map(" ".join, bitext.target), strict=True))


def read_factored(path):
    return [" ".join(tokens) for tokens in read_bitext(path).source.get_factored()]


def encode_document(text):
    return text.encode("latin-1" if "8859" in text else "utf-8")


@pytest.fixture
def small(write):
    """A cesAlign file of the given links, between a given document and a fixed one."""

    def make(document, links='<link xtargets="1;1"/>', name="a.xml"):
        write("a.xml", document)
        write("b.xml", '<cesDoc><s id="1">x</s></cesDoc>')
        return write("ab.xml", f'<cesAlign fromDoc="{name}" toDoc="b.xml">\n{links}</cesAlign>')

    return make


@pytest.mark.parametrize("layout", ["{}", "{}.gz", "xml/{}.gz", "Books/raw/{}"])
def test_opus_documents_are_read_from_directories(write, tmp_path, layout):
    for name, text in DOCUMENTS.items():
        path = tmp_path / layout.format(name)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(
            gzip.compress(encode_document(text)) if path.suffix == ".gz" else encode_document(text)
        )
    path = write("en-es.xml.gz", gzip.compress(OPUS.encode()))
    assert read_pairs(path) == PAIRS
    assert read_pairs(path, languages=["es", "en"]) == [pair[::-1] for pair in PAIRS]
    with pytest.raises(InputError, match="holds en, es, not fr"):
        read_pairs(path, languages=["en", "fr"])


@pytest.mark.parametrize("archive_name", ["{}.zip", "Books_v1_xml_{}.zip"])
def test_opus_documents_are_read_from_archives(write, tmp_path, archive_name):
    for name, text in DOCUMENTS.items():
        with zipfile.ZipFile(tmp_path / archive_name.format(name[:2]), "a") as archive:
            archive.writestr(f"Books/xml/{name}", encode_document(text), zipfile.ZIP_DEFLATED)
    assert read_pairs(write("en-es.xml", OPUS)) == PAIRS
    write(archive_name.format("es"), "cut short")
    with pytest.raises(InputError, match=r"cannot read .*es\.zip"):
        read_pairs(tmp_path / "en-es.xml")


@pytest.mark.parametrize(
    ("tokens", "expected"),
    [
        ('<w lem="dog" hun="NN" tree="NNS">dogs</w><w>a|b</w><w pos="DT">a</w>', None),
        ('<w xpos="NNS" upos="NOUN" lemma="dog">dogs</w>', "dogs|dog|NOUN"),
        ('<w lemma="dog" ana="#Ncnp">dogs</w> <c>.</c>', "dogs|dog|Ncnp .|.|PUNCT"),
        ("<w>dogs</w> <w>bark</w> <c>.</c>", "dogs bark ."),
        (
            "<tok><orth>saw</orth><lex><base>see</base><ctag>V</ctag></lex>"
            '<lex disamb="1"><base>saw</base><ctag>N</ctag></lex></tok>',
            "saw|saw|N",
        ),
    ],
)
def test_xces_lemmas_and_tags_become_factors(small, tokens, expected):
    expected = expected or "dogs|dog|NNS a&#124;b|a&#124;b|X a|a|DT"
    assert read_factored(small(f'<cesDoc><s id="1">{tokens}</s></cesDoc>')) == [expected]


def test_multext_east_uses_the_disambiguated_analysis(write):
    def format_token(word, lemma, tag):
        return (
            f'<tok type="WORD">\n <orth>{word}</orth>\n <lex><base>no</base><msd>X</msd></lex>\n'
            f" <disamb><base>{lemma}</base><msd>{tag}</msd><ctag>NO</ctag></disamb></tok>"
        )

    words = [("a", "avea", "Va--3s"), ("venit", "veni", "Vmp--sm"), ("de la", "de la", "Spca")]
    sentence = "".join(format_token(*word) for word in [*words, ("Neptun", "Neptun", "Np")])
    sentence += '<tok type="PUNCT"><orth>.</orth><ctag>PERIOD</ctag></tok>'
    write(
        "ro.ana",
        f'<cesAna><chunkList><par><s from="Oro.1">{sentence}</s></par></chunkList></cesAna>',
    )
    write("en.ces", '<cesDoc><p id="Oen"><s id="Oen.1">He came .</s></p></cesDoc>')
    listed = (
        f'<translation lang="{n[:2]}" trans.loc="{n}"/>' for n in ("en.ces", "sl.ces", "ro.ana")
    )
    path = write(
        "all.xml",
        f"<cesAlign><cesHeader>{''.join(listed)}</cesHeader><linkList>"
        '<linkGrp targType="p"><link xtargets="Oen ; Osl ; Oro"/></linkGrp>'
        '<linkGrp targType="s"><link xtargets="Oen.1 ; Osl.1 ; Oro.1"/></linkGrp>'
        "</linkList></cesAlign>",
    )
    with pytest.raises(InputError, match="holds en, sl, ro; choose two"):
        read_bitext(path)
    bitext = read_bitext(path, languages=["ro", "en"])
    actual = Resources(bitext).source
    assert list(bitext.target) == [["He", "came", "."]]
    assert list(actual.lemmas) == [["avea", "veni", "de_la", "Neptun", "."]]
    assert [Universal(n).name for n in actual.universal] == ["AUX", "VERB", "ADP", "PROPN", "PUNCT"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"links": '<link xtargets="1 9;1"/>'}, r"ab\.xml, line 2: .*no sentence with the id '9'"),
        ({"links": '<link xtargets="1"/>'}, "line 2: .*xtargets"),
        ({"links": '<link xtargets="1;1">'}, "not well-formed"),
        ({"links": ""}, "the corpus is empty"),
        ({"name": "missing.xml"}, "line 2: cannot find the document 'missing.xml'"),
        ({"name": "x" * 300}, "cannot find the document"),
        ({"name": ""}, "needs fromDoc and toDoc"),
        ({"document": "<cesDoc>\n<s>"}, r"a\.xml, line 2: not well-formed"),
        ({"document": '<!DOCTYPE s [<!ENTITY e SYSTEM "b.xml">]><s id="1">&e;</s>'}, "entity 'e'"),
        ({"document": '<!DOCTYPE s SYSTEM "b.xml"><s id="1">&firm;</s>'}, "entity 'firm'"),
        (
            {
                "document": f'<s id="1">{"a " * 2000}</s>',
                "links": f'<link xtargets="{"1 " * 999};"/>',
            },
            "use the same text over 20 times",
        ),
    ],
)
def test_malformed_xces_raises(small, options, message):
    with pytest.raises(InputError, match=message):
        read_bitext(small(**{"document": '<s id="1">a</s>', **options}))


def test_documents_outside_the_directory_are_not_read(small, tmp_path):
    for name in tmp_path / "a.xml", f"../{tmp_path.name}/a.xml", (tmp_path / "a.xml").as_uri():
        with pytest.raises(InputError, match="outside this file's directory"):
            read_bitext(small('<s id="1">a</s>', name=name))


def test_single_document_is_rejected(write):
    path = write("a.xml", '<cesDoc version="1"><s id="1">a</s></cesDoc>')
    with pytest.raises(InputError, match="give the cesAlign file"):
        read_bitext(path)
    with pytest.raises(InputError, match="is XCES, not plain text"):
        read_bitext(path, path)


def test_align_writes_tokens_and_word_links(cli, write, tmp_path):
    rows = [('<b>|<b>|X &amp;|"|SYM', "a|b ]]> c\xa0d"), ("", "e"), ("f|g|NOUN", "h")]
    corpus = write("corpus", "".join(f"{source}\t{target}\n" for source, target in rows))
    links, out = write("links", "0-2 1-0\n\n0-0\n"), tmp_path / "out/links.xml"
    assert cli("align", corpus, "--links", links, "--format", "xces", "-o", out).status == 0
    sentences, words = ElementTree.parse(out).getroot()
    source, target = (
        {w.get("id"): w for w in ElementTree.parse(out.with_name(words.get(key))).iter("w")}
        for key in ("fromDoc", "toDoc")
    )
    ids = [link.get("xtargets").split(";") for link in words]
    linked = [(source[i].text, target[j].text) for i, j in ids]
    assert linked == [("<b>", "c\xa0d"), ("&amp;", "a|b"), ("f", "h")]
    assert source["w3.1"].attrib == {"id": "w3.1", "lemma": "g", "pos": "NOUN"}
    assert len(sentences) == 3
    assert (
        list(zip(read_factored(out), (target for _, target in read_pairs(out)), strict=True))
        == rows
    )


def test_xces_output_is_atomic(cli, write, tmp_path):
    inputs = "align", write("c", "a\tb\nc\td\fe\n"), "--links", write("l", "0-0\n0-0\n")
    assert "needs a file's name" in cli(*inputs, "--format", "xces").err
    status, _, err = cli(*inputs, "--format", "xces", "-o", tmp_path / "out.xml")
    assert status == 1 and "the target text, line 2: XML cannot hold U+000C" in err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["c", "l"]


def test_sentence_groups_read_back_as_the_parallel_text(cli, write, tmp_path, sample):
    source, target = ([" ".join(words) + " <&>" for words in side[:30]] for side in sample)
    target[4:6] = [" ".join(target[4:6])]
    documents = write("es", "\n".join(source)), write("en", "\n".join(target))
    out = tmp_path / "groups.xml.gz"
    status, text, _ = cli("sentences", *documents, "--xces", out, "--min-probability", 0)
    actual = [" ||| ".join(pair) for pair in read_pairs(out) if all(pair)]
    assert status == 0 and actual == text.splitlines()
    assert b'xtargets="s5 s6;s5"' in gzip.decompress(out.read_bytes())
    assert (tmp_path / "groups.source.xml.gz").exists()


def write_links(write, *groups, name="links.xml"):
    group = (
        '<linkGrp fromDoc="{}" toDoc="{}"><link xtargets="1;1"/><link xtargets="2;2"/></linkGrp>'
    )
    return write(name, f"<cesAlign>{''.join(group.format(*pair) for pair in groups)}</cesAlign>")


def write_document(root, name, text):
    """Write the sentences `text 1` and `text 2` into a directory or a zip archive."""
    content = f'<text><s id="1">{text} 1</s>\n<s id="2">{text} 2</s></text>'
    if root.suffix == ".zip":
        with zipfile.ZipFile(root, "a") as archive:
            archive.writestr(f"Pets/xml/{name}", content)
    else:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(content)


@pytest.mark.parametrize(
    ("links_name", "roots", "expected"),
    [
        ("Pets_v1_xml_en-fr.xml", ["Pets_v1_xml_{}.zip", "Pets_v2_xml_{}.zip", "Pets/xml"], 0),
        ("Pets_v10_xml_en-fr.xml", ["Pets_v1_xml_{}.zip", "Pets_v10_raw_{}.zip"], 1),
        ("Pets_v1_xml_en-fr.xml", ["Pets_v1_raw_{}.zip", "Pets_v1_xml_{}.zip"], 1),
        ("Pets_v1_xml_en-fr.xml", ["Books/xml", "Pets/xml"], 1),
        ("Pets_v1_xml_en-fr.xml", ["unpacked/xml"], 0),
        ("en-fr.xml", ["Pets/xml", "Pets_v1_xml_{}.zip"], 0),
        ("en-fr.xml", ["Pets_v1_xml_{}.zip", "Pets_v2_xml_{}.zip"], None),
        ("en-fr.xml", ["Books/xml", "Pets/xml"], None),
        ("Pets_v1_xml_en-fr.xml", ["Pets_v2_xml_{}.zip"], None),
    ],
)
def test_opus_documents_come_from_the_links_release(write, tmp_path, links_name, roots, expected):
    for index, root in enumerate(roots):
        for language in "en", "fr":
            write_document(tmp_path / root.format(language), f"{language}/a.xml", index)
    path = write_links(write, ("en/a.xml.gz", "fr/a.xml.gz"), name=links_name)
    if expected is None:
        with pytest.raises(InputError, match=f"{roots[-1].format('en')}.* release"):
            read_pairs(path)
    else:
        assert read_pairs(path)[0] == (f"{expected} 1",) * 2


def test_opus_languages_of_different_releases_raise(write, tmp_path):
    write_document(tmp_path / "Pets_v1_xml_en.zip", "en/a.xml", "a")
    write_document(tmp_path / "Pets_v2_xml_fr.zip", "fr/a.xml", "b")
    with pytest.raises(InputError, match="release"):
        read_pairs(write_links(write, ("en/a.xml", "fr/a.xml")))


def test_opus_malformed_document_does_not_stop_the_others(write, tmp_path, caplog):
    for name in "en/a.xml", "fr/a.xml", "fr/b.xml":
        write_document(tmp_path, name, "R & D")
    write("en/b.xml", '<text><s id="1">whole</s>\n<s id="2">cut sh')
    path = write_links(write, ("en/b.xml", "fr/b.xml"), ("en/a.xml", "fr/a.xml"))
    assert [source for source, _ in read_pairs(path)] == ["whole", "", "R & D 1", "R & D 2"]
    assert "en/b.xml, line 2: not well-formed" in caplog.text and "1 pairs" in caplog.text


@pytest.mark.parametrize("pattern", ["{}/a.xml", "a.{}.xml", "corpus/{}/a.xml"])
def test_link_groups_of_three_languages_are_not_mixed(write, tmp_path, pattern):
    names = {language: pattern.format(language) for language in ("sv", "de", "en")}
    for language, name in names.items():
        write_document(tmp_path, name, language)
    groups = [(names[a], names[b]) for a, b in [("sv", "de"), ("sv", "en"), ("en", "sv")]]
    path = write_links(write, *groups)
    with pytest.raises(InputError, match="holds sv, de, en; choose two"):
        read_pairs(path)
    with pytest.raises(InputError, match="no link between de and en"):
        read_pairs(path, languages=["de", "en"])
    expected = [("sv 1", "en 1"), ("sv 2", "en 2")] * 2
    assert (
        read_pairs(path, languages=["sv", "en"])
        == read_pairs(write_links(write, *groups[1:]))
        == expected
    )


def test_tagged_documents_give_plain_words(cli, small, tmp_path):
    path = small('<s id="1"><w lem="dog" tree="NNS">dogs</w><w lem="or" tree="CC">|</w></s>')
    outputs = tmp_path / "source", tmp_path / "target"
    for option, expected in [
        ("--quiet", "dogs |\n"),
        ("--escape", "dogs &#124;\n"),
        ("--keep-factors", "dogs|dog|NNS &#124;|or|CC\n"),
    ]:
        assert cli("prepare", path, option, "-o", *outputs).status == 0
        assert outputs[0].read_text() == expected


@pytest.mark.parametrize(
    ("flags", "table", "word"),
    [
        ([], "phrase-table.gz", "dogs"),
        (["-translation-factors", "1-0"], "phrase-table.1-0.gz", "dog"),
    ],
)
def test_train_uses_lemmas_only_with_factor_flags(cli, small, tmp_path, flags, table, word):
    path = small('<s id="1"><w lem="dog" tree="NNS">dogs</w></s>')
    options = "-root-dir", tmp_path, "-corpus", path, "-f", "en", "-e", "de", "-last-step", "6"
    assert cli("train", *options, *flags).status == 0
    assert gzip.decompress((tmp_path / "model" / table).read_bytes()).startswith(
        f"{word} ||| x".encode()
    )
