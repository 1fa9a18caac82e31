"""Every version of every stored format still opens. fixtures/README.md says how each was made."""

import ast
import csv
import gzip
import json
import lzma
import shutil
import zipfile
from importlib import import_module
from pathlib import Path

import pytest

import mosesplugin
from mosesplugin.adaptation.table_filter import CoveredModel
from mosesplugin.align.agreement import checkpoint
from mosesplugin.align.combiner.model import read_combiner
from mosesplugin.align.saved_model import read_segmented_model
from mosesplugin.cli.shims.settings import read_settings
from mosesplugin.corpus.text import Text
from mosesplugin.ebmt.example_base import read_base
from mosesplugin.formats.candidates import read_candidates
from mosesplugin.formats.moses.moses_ini import read_moses_ini
from mosesplugin.formats.rules import read_chunk_rules, read_merge_rules
from mosesplugin.formats.text import read_text
from mosesplugin.io import index_file
from mosesplugin.io.writing import replace_directory
from mosesplugin.pipeline import cache_keys
from mosesplugin.translate.decoder import Decoder

FIXTURES = Path(__file__).parent / "fixtures"
PACKAGE = Path(mosesplugin.__file__).parent
CORPUS = "corpus.es", "corpus.en"

# Each module that defines versions, and the fixture directory of each, in the module's order.
FORMATS = {
    "align.agreement.checkpoint": ["alignment-checkpoint"],
    "align.combiner.model": ["combiner"],
    "align.saved_model": ["alignment-model", "segmentation"],
    "cli.shims.settings": ["stand-in-settings"],
    "ebmt.example_base": ["example-base"],
    "formats.candidates": ["candidates"],
    "formats.links.pharaoh": ["corrections"],
    "formats.rules": ["chunk-rules", "merge-rules"],
    "io.index_file": ["model-indexes"],
    "io.writing": ["directory-manifest"],
    "linguistics.preordering": ["preordering"],
    "linguistics.tokenization.preparation": ["preparation"],
    "pipeline.experiment.run": ["experiment-folder"],
    "pipeline.experiment.results": ["results"],
    "pipeline.experiment.settings": ["experiment-file"],
    "pipeline.system.directory": ["system"],
    "pipeline.train.workspace": ["training-records"],
}


def collect_versions():
    """Return by module its constants named …VERSION, and the versions of its formats or headers."""
    versions = {}
    for path in PACKAGE.rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE).with_suffix("").parts)
        for name in iter_constants(path):
            if version := get_version(module, name):
                versions.setdefault(module, []).append(version)
    return versions


def iter_constants(path):
    for statement in ast.parse(path.read_bytes()).body:
        if isinstance(statement, ast.Assign | ast.AnnAssign):
            for node in ast.walk(statement):
                if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
                    yield node.id


def get_version(module, name):
    value = getattr(import_module(f"mosesplugin.{module}"), name, None)
    if name.endswith("VERSION"):
        return value
    version = value.get("version") if isinstance(value, dict) else getattr(value, "version", None)
    return version if isinstance(version, int) else None


def list_saved_versions(name):
    return sorted(int(path.name) for path in (FIXTURES / name).glob("[0-9]*"))


def unpack(name, version, directory):
    shutil.copytree(FIXTURES / name / str(version), directory, dirs_exist_ok=True)
    for path in directory.glob("*.xz"):
        path.with_suffix("").write_bytes(lzma.decompress(path.read_bytes()))


@pytest.fixture
def saved(request, tmp_path, monkeypatch):
    """Work in a directory with the corpus and one version's files."""
    for path in FIXTURES.glob("corpus.*"):
        shutil.copy(path, tmp_path)
    unpack(*request.param, tmp_path)
    monkeypatch.chdir(tmp_path)


def parametrize_versions(name):
    cases = [pytest.param((name, number), id=f"v{number}") for number in list_saved_versions(name)]
    return pytest.mark.parametrize("saved", cases, indirect=True)


def read_lines(name):
    return Path(name).read_text("utf-8").splitlines()


def assert_links_as_saved(outcome, name):
    """A later release may decide a few links otherwise."""
    assert outcome.status == 0, outcome.err
    now, then = (
        {(number, link) for number, row in enumerate(rows) for link in row.split()}
        for rows in (outcome.out.splitlines(), read_lines(name))
    )
    assert len(now ^ then) < 0.1 * len(then)


def list_key_paths(value, prefix=""):
    if isinstance(value, list):
        return {path for item in value for path in list_key_paths(item, prefix)}
    if isinstance(value, dict):
        return {path for key in value for path in list_key_paths(value[key], f"{prefix}/{key}")}
    return {prefix}


def test_format_versions_all_have_fixtures():
    pytest.importorskip("torch", reason="imports every module, so it needs the extra 'encoder'")
    versions = collect_versions()
    assert versions.keys() == FORMATS.keys()
    for module, names in FORMATS.items():
        for name, version in zip(names, versions[module], strict=True):
            assert list_saved_versions(name) == list(range(1, version + 1)), name


@parametrize_versions("alignment-checkpoint")
def test_checkpoint_resumes_under_the_same_key(saved, cli, monkeypatch):
    monkeypatch.setattr(checkpoint, "_MIN_CELLS", 0)
    monkeypatch.setattr(cache_keys, "compute_code_key", str)  # It caches digests.
    monkeypatch.setattr(cache_keys, "compute_digest", lambda _: "fixture")
    assert "resuming after pass 2" in cli("align", *CORPUS, "-o", "links").err
    assert_links_as_saved(cli("align", *CORPUS), "links")


@parametrize_versions("alignment-model")
def test_alignment_model_aligns_and_continues_training(saved, cli):
    assert_links_as_saved(cli("align", *CORPUS, "--model", "model.npz"), "model.links")
    aligner = mosesplugin.Aligner.load("model.npz")
    source, target = mosesplugin.read_corpus(*CORPUS)
    adapted = mosesplugin.Aligner.train([["el", "gato"]], [["the", "cat"]], start=aligner)
    for model in aligner, adapted:
        right, wrong = (model.score_pairs(source, side) for side in (target, target[::-1]))
        assert sum(map(float.__gt__, right, wrong)) >= len(right) - 1


@parametrize_versions("segmentation")
def test_raw_text_model_keeps_its_segmentation(saved, cli):
    for name in CORPUS:
        Path(f"raw.{name}").write_bytes(Path(name).read_bytes().replace(b" .", b".").title())
    raw = [f"raw.{name}" for name in CORPUS]
    outcome = cli("align", *raw, "--model", "words.npz", "--tokens", "source", "target")
    assert_links_as_saved(outcome, "words.links")
    assert read_lines("target") == read_lines("corpus.en")


@parametrize_versions("preparation")
def test_preparation_gives_the_same_tokens_and_inverts_them(saved, cli):
    steps = "--preparation", "preparation.json"
    assert cli("prepare", "raw.txt", *steps).out.splitlines() == read_lines("tokens.txt")
    assert cli("postprocess", "tokens.txt", *steps).out.splitlines() == read_lines("raw.txt")


@parametrize_versions("segmentation")
def test_subword_model_splits_and_aligns(saved, cli):
    _, (source, target) = read_segmented_model("pieces.npz")
    assert source.subword_model and not target.subword_model
    assert_links_as_saved(cli("align", *CORPUS, "--model", "pieces.npz"), "pieces.links")
    # Before version 3, SentencePiece got unescaped words.
    steps = json.loads(zipfile.ZipFile("pieces.npz").read("segmentation.json"))
    pieces, _ = source.split_subwords(Text.from_sentences([["&amp;"]]))
    assert "".join(pieces.words(0)) == ("▁&" if steps["version"] < 3 else "▁&amp;")


@parametrize_versions("system")
def test_system_translates_as_when_it_was_built(saved, cli):
    assert cli("translate", "system", "corpus.es").out.splitlines() == read_lines("translations.en")


@parametrize_versions("example-base")
def test_example_base_keeps_its_corpus_and_translates(saved, cli, write):
    bitext, links = read_base("es-en.base")
    assert (list(bitext.source), list(bitext.target)) == mosesplugin.read_corpus(*CORPUS)
    assert [" ".join(f"{i}-{j}" for i, j in row) for row in links] == read_lines("corpus.gold")
    outcome = cli("ebmt", "--base", "es-en.base", "-i", write("new", "el museo sale a las ocho ."))
    assert outcome.out == "the museum leaves at eight .\n"


@parametrize_versions("combiner")
def test_combiner_reproduces_its_links(saved, cli):
    threshold = json.loads(*read_lines("combiner.json"))["threshold"]
    assert read_combiner("combiner.json").threshold == threshold
    corpus = "--source", CORPUS[0], "--target", CORPUS[1]
    assert_links_as_saved(cli("combine", *corpus, "--model", "combiner.json"), "combiner.links")


@parametrize_versions("corrections")
def test_corrections_score_their_two_pairs(saved, cli):
    corpus = "--source", CORPUS[0], "--target", CORPUS[1]
    outcome = cli("aer", "corrections.gold", "corpus.gold", *corpus, "--json")
    assert "warning" not in outcome.err
    counts = {"sentences": 2, "links": 14, "sure": 6, "possible": 7, "sure_found": 6}
    assert json.loads(outcome.out).items() >= counts.items()


@parametrize_versions("experiment-file")
def test_experiment_file_gives_every_key_of_earlier_results(saved, cli):
    outcome = cli("experiment", "experiment.toml", "--out", "out")
    assert outcome.status == 0, outcome.err
    results = json.loads(Path("out/results.json").read_bytes())
    (system,) = results["corpora"][0]["systems"]
    assert (results["title"], system["model"]["phrase_pairs"]) == ("Travel", 166)
    for path in FIXTURES.glob("results/*/results.json"):
        assert list_key_paths(json.loads(path.read_bytes())) <= list_key_paths(results)


@parametrize_versions("experiment-folder")
def test_experiment_directory_runs_again_and_keeps_old_stages(saved, cli, tmp_path):
    def read_spreadsheet():
        return list(csv.DictReader(Path("results.csv").read_text("utf-8-sig").splitlines()))

    # Keys include the code, so an earlier release's stages are never reused, only left unchanged.
    stages = {path: path.read_bytes() for path in tmp_path.glob("cache/*/*/*")}
    assert {path.parts[-3] for path in stages} == {"lm", "tables", "tune", "translate", "score"}
    columns = set(read_spreadsheet()[0])
    unpack("experiment-file", 1, tmp_path)
    outcome = cli("experiment", "experiment.toml", "--out", tmp_path)
    assert outcome.status == 0, outcome.err
    assert read_lines("translations/travel/given/seen.1.txt") == read_lines("corpus.en")
    assert columns <= set(read_spreadsheet()[0])
    assert stages == {path: path.read_bytes() for path in stages}


@parametrize_versions("directory-manifest")
def test_manifest_identifies_the_files_of_an_output_directory(saved):
    with replace_directory("mixed", "mix", "moses.ini") as directory:
        assert (list(directory.files), directory.is_intact()) == (["moses.ini"], True)


@parametrize_versions("directory-manifest")
def test_manifest_identifies_the_sources_of_a_training_file(saved, cli):
    words = ["train", "-corpus", "corpus", "-f", "es", "-e", "en", "-do-steps", "4"]
    assert cli(*words).status == 0
    Path("corpus.en").write_bytes(Path("corpus.en").read_bytes().replace(b"museum", b"palace"))
    assert "aligned.grow-diag-final is out of date" in cli(*words).err


@parametrize_versions("training-records")
def test_training_resumes_from_records_unless_the_corpus_changed(saved, cli, tmp_path):
    model = tmp_path / "work" / "model"
    shutil.move("model", model)
    for record in model.glob(".mosesplugin/*.json"):
        record.write_bytes(record.read_bytes().replace(b"FOLDER", bytes(tmp_path)))
    table = gzip.decompress((model / "phrase-table.gz").read_bytes())
    assert b"\nel museo ||| the museum ||| " in table
    (model / "phrase-table.gz").unlink()
    train = "train -root-dir work -corpus corpus -f es -e en -max-phrase-length 2"
    argv = f"{train} -first-step 5 -last-step 6".split()
    corpus = Path("corpus.en").read_bytes()

    Path("corpus.en").write_bytes(corpus.replace(b"museum", b"palace"))
    assert "is out of date" in cli(*argv).err
    Path("corpus.en").write_bytes(corpus)
    assert cli(*argv).status == 0
    assert gzip.decompress((model / "phrase-table.gz").read_bytes()) == table


@parametrize_versions("stand-in-settings")
def test_launcher_call_follows_its_settings(saved, cli, write, tmp_path):
    _, keys, resources = read_settings(tmp_path)
    assert (keys.aligner, keys.refine) == ("hmm", ("dictionary",))
    assert list(map(Path, resources.dictionaries)) == [tmp_path / "terms.tsv"]
    pairs = list(zip(*map(read_lines, CORPUS), strict=True))
    corpus = write("corpus", "".join(f"{source} ||| {target}\n" for source, target in pairs))
    outcome = cli("shims", "--stand-in-v1", "fast_align", tmp_path / "fast_align", "-i", corpus)
    rows = outcome.out.splitlines()
    assert [bool(row) for row in rows] == [len(target.split()) <= 7 for _, target in pairs]
    flags = "--method hmm --refine dictionary --dictionary terms.tsv --max-tokens 7"
    direct = cli("align", corpus, *flags.split(), "--direction", "forward").out.splitlines()
    assert [set(row.split()) for row in rows] == [set(row.split()) for row in direct]


@parametrize_versions("candidates")
def test_candidates_file_opens(saved):
    first, *rest = read_candidates("candidates.jsonl", read_text("corpus.es"))
    assert first == [((1,), ("train",)), ((3, 4), ("at", "to the"))]
    assert rest == [[]] * 13


@parametrize_versions("chunk-rules")
def test_chunk_rules_open(saved):
    assert read_chunk_rules("chunks.toml") == [
        ("NP", "<DT>? <JJ>* <NN.*>+", True, "NN.*"),
        ("VP", "<VB.*>+", False, "@content"),
    ]


@parametrize_versions("merge-rules")
def test_merge_rules_open(saved):
    rules = read_merge_rules("merging.toml")
    assert rules.weightless == ("@function|punctuation",)
    assert (rules.join_previous, rules.join_next) == (("POS",), ("CC|IN", "TO"))
    assert (rules.keep_chunks, rules.constituents) == (True, (("NP", "PP"), ("VP", "NP")))


@parametrize_versions("preordering")
def test_preordering_model_opens(saved):
    sentences, _ = mosesplugin.preorder("text", model="order.npz")
    assert list(map(" ".join, sentences)) == read_lines("reordered") != read_lines("text")


@parametrize_versions("model-indexes")
def test_model_indexes_are_reused_or_rebuilt(saved, request, monkeypatch):
    monkeypatch.setattr(index_file, "MIN_SOURCE_BYTES", 1)
    for path in Path().glob("*.index"):
        path.rename(f".{path}")
    inodes = {path: path.stat().st_ino for path in Path().glob(".*.index")}
    text, model = read_text("input"), CoveredModel(read_moses_ini("moses.ini"))
    assert list(Decoder(model, [text]).translate(text)) == list(read_text("output"))
    is_current = request.node.callspec.params["saved"][1] == index_file.VERSION
    assert [path.stat().st_ino == inode for path, inode in inodes.items()] == [is_current] * 6
