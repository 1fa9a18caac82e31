"""Each rule of docs/input.md, for each command that it concerns."""

import bz2
import csv
import gzip
import io
import lzma
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from xopen import xopen

from mosesplugin.cli.commands import COMMANDS as ALL_COMMANDS
from mosesplugin.cli.shims import CALL_FLAG

# Inputs are in the working directory, and outputs go to out/. Paths with / are generated.
COMMANDS = {
    "align": "align c.es c.en -o out/x",
    "align --model": "align c.es c.en --model saved/model -o out/x",
    "align --links": "align c.es c.en -o out/x --links links "
    "--refine dictionary --dictionary words",
    "prepare": "prepare c.es c.en --escape -o out/x out/y",
    "postprocess": "postprocess c.es -o out/x",
    "project": "project c.es c.en --labels labels -o out/x",
    "build": "build c.es c.en --dev test.es test.en -o out/x",
    "translate": "translate saved/system c.es -o out/x",
    "symmetrize": "symmetrize links reverse -o out/x",
    "combine": "combine links reverse --gold gold --source c.es --target c.en -o out/x",
    "aer": "aer gold links --source c.es --target c.en",
    "phrases": "phrases c.es c.en links --reordering msd-bidirectional-fe -o out/x",
    "lexicon": "lexicon c.es c.en -o out/x.csv",
    "lexicon --links": "lexicon c.es c.en --links links -o out/x",
    "annotate": "annotate c.es --dictionary words --write-candidates out/y -o out/x",
    "lm": "lm c.es --order 3 -o out/x",
    "decode": "decode -f saved/moses.ini -i c.es -s 5 -o out/x",
    "filter": "filter out/x saved/moses.ini c.es --cover",
    "tune": "tune c.es c.en -f saved/moses.ini --iterations 1 --stack 5 -o out/x",
    "score": "score c.es --references c.en --metrics bleu --resamples 100 -o out/x",
    "mix": "mix saved/moses.ini saved/moses.ini --dev c.es c.en -o out/x",
    "select": "select c.es c.en --domain test.es test.en -o out/x",
    "preorder": "preorder c.es c.en -o out/x",
    "sentences": "sentences c.es c.en -o out/x out/y",
    "ebmt": "ebmt c.es c.en -i test.es -o out/x",
    "ebmt --links": "ebmt c.es c.en --links links -i test.es -o out/x",
    "view": "view c.es c.en -o out/x.html",
    "view --links": "view c.es c.en --links links --gold gold -o out/x.html",
    "retokenize": "retokenize gold --from c.es c.en --to new.es new.en -o out/x",
    "train": "train -corpus c -f es -e en -root-dir out -last-step 7 -reordering msd-fe",
    "train from links": "train -corpus c -f es -e en -root-dir out -do-steps 4-6 "
    "-alignment-file given -alignment links",
    "experiment": "experiment x.toml --out out",
    "fast_align": f"shims {CALL_FLAG} fast_align bin/fast_align -i joined -d -o -v",
    "eflomal": f"shims {CALL_FLAG} eflomal-align bin/eflomal-align -s c.es -t c.en -f out/x",
    "atools": f"shims {CALL_FLAG} atools bin/atools -i links -j reverse -c grow-diag-final-and",
}
EXPERIMENT = """\
lm_order = 2
tuning.runs = 0
search.pop_limit = 5
scores = { metrics = ["bleu"], resamples = 100 }
corpus.c = { train = ["c.es", "c.en"], gold = "gold" }
test.t = ["test.es", "test.en"]
baseline = { name = "=given", links = "links" }
system."<script>alert(1)" = {}
"""
PAIRS = 12


def list_readers(name):
    """The commands that read a file."""
    unnamed = {"train": "c.es c.en", "train from links": "c.es c.en links"}
    unnamed["experiment"] = "c.es c.en links gold"
    return [key for key, line in COMMANDS.items() if name in unnamed.get(key, line).split()]


def filter_out(commands, *others):
    return [command for command in commands if not command.startswith(others)]


def run_for(commands):
    return pytest.mark.parametrize("command", commands)


PARALLEL, TEXTUAL = (
    filter_out(list_readers("c.en"), "sentences"),
    [*list_readers("c.es"), "fast_align"],
)
NATIVE = filter_out(COMMANDS, "fast_align", "eflomal", "atools")
ALIGNING = ["align", "align --model", "lexicon", "ebmt", "view", "train", "experiment", "eflomal"]


class InputFixture:
    """A directory of small inputs in which commands run."""

    def __init__(self, cli, source, target):
        self._cli, self.changes = cli, {}
        self.fill(source, target)
        self.write("test.es", map(" ".join, source[:2]))
        self.write("test.en", ["no such words here at all"] * 2)
        self.write("words", ["cebolla\tonion", "sopa\tsoup", "pequeños\tsmall"])
        Path("x.toml").write_text(EXPERIMENT)

    def fill(self, source, target):
        """The corpus in every form, with links along the diagonal that touch each last word."""
        self.source, self.target = source, target
        lines = [list(map(" ".join, side)) for side in (source, target)]
        for stem in "c", "new":
            self.write(f"{stem}.es", lines[0])
            self.write(f"{stem}.en", lines[1])
        self.write("joined", map("{} ||| {}".format, *lines))
        self.write("labels", (" ".join(["B-X"] * len(row)) for row in source))
        sizes = list(zip(map(len, source), map(len, target), strict=True))
        self.links = [[(0, 0), (m - 1, n - 1)] if m and n else [] for m, n in sizes]
        for name in "links", "reverse", "gold":
            self.write_links(name, "{}-{}".format)

    def write(self, name, lines):
        Path(name).write_bytes("".join(f"{line}\n" for line in lines).encode())

    def write_links(self, name, format_link):
        self.write(name, (" ".join(format_link(*link) for link in row) for row in self.links))

    def list_paths(self):
        return [path for path in Path().iterdir() if path.is_file() and not path.is_symlink()]

    def get_arguments(self, command):
        line = COMMANDS[command]
        for old, new in self.changes.items():
            line = line.replace(old, new)
        return line.split()

    def set(self, command, key, value=None):
        """Set an option, as a flag or in the configuration file of `command`."""
        written = "true" if value is None else f'"{value}"'
        if command == "experiment":
            old, new = ("lm_order", "{}\nlm_order") if value else ("name =", "{}, name =")
            text = EXPERIMENT.replace(old, new.format(f"{key.replace('-', '_')} = {written}"))
            Path("x.toml").write_text(text)
        elif command not in NATIVE:
            Path("bin").mkdir()
            Path("bin/mosesplugin.toml").write_text(f"{key} = {written}")
        else:
            return [f"--{key}", *[value] * bool(value)]
        return []

    def run(self, command, *flags):
        shutil.rmtree("out", ignore_errors=True)
        Path("out").mkdir()
        return self._cli(*self.get_arguments(command), *flags)

    def read_outputs(self):
        internal = {"cache", ".mosesplugin", ".manifest.json", "experiment.json", "info"}
        paths = (path for path in Path("out").rglob("*") if internal.isdisjoint(path.parts))
        return {str(path): path.read_bytes() for path in paths if path.is_file()}

    def get_result(self, command, *flags):
        status, out, self.err = self.run(command, *flags)
        assert status == 0, self.err
        outputs = self.read_outputs() | {"stdout": out.encode()}
        # A page is titled by its files, and `filter` names its directory and its input.
        names = f"c.es – c.en|standard input – c.en|{re.escape(str(Path.cwd()))}| -i \\S+".encode()
        return {name: re.sub(names, b"both", data) for name, data in outputs.items()}

    def get_error(self, command, *flags):
        status, out, err = self.run(command, *flags)
        assert (status, out, self.read_outputs()) == (1, "", {}), err
        return err[err.index("mosesplugin: error:") :]


@pytest.fixture(scope="module")
def shared_results():
    """Models and results that are computed once from the clean files."""
    return {}


@pytest.fixture
def inputs(cli, sample, shared_results, tmp_path, tmp_path_factory, monkeypatch, frozen_clock):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    inputs = InputFixture(cli, *(side[:PAIRS] for side in sample))
    Path("given.links").symlink_to("links")
    if not shared_results:
        directory = tmp_path_factory.mktemp("saved")
        cli("align", "c.es", "c.en", "--save-model", directory / "model")
        cli("lm", "c.en", "-o", directory / "lm")
        paths = ["-root-dir", directory / "root", "-config", directory / "moses.ini"]
        cli("train", "-corpus", "c", "-f", "es", "-e", "en", "-lm", f"0:5:{directory}/lm", *paths)
        cli("build", "c.es", "c.en", "--dev", "test.es", "test.en", "-o", directory / "system")
        shared_results["directory"] = directory
    Path("saved").symlink_to(shared_results["directory"])
    return inputs


@pytest.fixture
def clean(inputs, shared_results, command):
    if command not in shared_results:
        shared_results[command] = inputs.get_result(command)
        assert sum(map(len, shared_results[command].values())) > 50
    return shared_results[command]


def test_command_table_covers_every_command():
    assert {line.split()[0] for line in COMMANDS.values()} == ALL_COMMANDS.keys() - {
        "demo",
        "compile",
    }


def compress_zstd(text):
    packed = io.BytesIO()
    with xopen(packed, "wb", format="zst", threads=0) as stream:
        stream.write(text.encode())
    return packed.getvalue()


SERIALIZERS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "no final newline": lambda text: text[:-1].encode(),
    "spaces": lambda text: text.replace(" ", "  ").replace("\n", " \t\n").encode(),
    "gz": lambda text: gzip.compress(text.encode()),
    "bz2": lambda text: bz2.compress(text.encode()),
    "xz": lambda text: lzma.compress(text.encode()),
    "zst": compress_zstd,
}


@run_for(COMMANDS)
def test_line_ends_marks_and_compression_do_not_change_results(inputs, clean, command):
    texts = {path: path.read_text("utf-8") for path in inputs.list_paths()}
    for name, save in SERIALIZERS.items():
        for path, text in texts.items():
            path.write_bytes(save(text))
        assert inputs.get_result(command) == clean, name


@run_for(COMMANDS)
def test_pipes_read_like_files(inputs, clean, command, request):
    for path in inputs.list_paths():
        output, write_end = os.pipe()
        request.addfinalizer(lambda output=output: os.close(output))
        os.write(write_end, path.read_bytes())
        os.close(write_end)
        path.unlink()
        path.symlink_to(f"/dev/fd/{output}")
    assert inputs.get_result(command) == clean


# The table of `score` names the file.
@run_for(filter_out(NATIVE, "train", "experiment", "score"))
def test_stdin_reads_like_a_file(inputs, clean, command, monkeypatch):
    name = "c.es" if command in TEXTUAL else "links"
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path(name).read_bytes())))
    inputs.changes = {f" {name} ": " - "}
    assert inputs.get_result(command) == clean


@run_for(TEXTUAL)
def test_latin1_needs_the_encoding_setting(inputs, clean, command):
    for path in inputs.list_paths():
        path.write_bytes(path.read_text("utf-8").encode("latin-1"))
    assert re.search(r"line \d+: byte 0x.*encoding", inputs.get_error(command))
    assert inputs.get_result(command, *inputs.set(command, "encoding", "latin-1")) == clean


# In raw text, every kind of space separates words.
@run_for(filter_out(TEXTUAL, "build", "translate", "project"))
def test_unicode_spaces_split_neither_lines_nor_tokens(inputs, command):
    def count_separators(spaces):
        inputs.fill([[f"a{spaces}b", *source[0]], *source[1:]], inputs.target)
        outputs = inputs.get_result(command).items()
        texts = {name: gzip.decompress(x) if name.endswith(".gz") else x for name, x in outputs}
        return {name: (text.count(b"\n"), text.count(b" ")) for name, text in texts.items()}

    source = inputs.source
    spaces = "\xa0\u3000\u2028\x85\f" + "\r" * (command != "lm")  # ARPA cannot hold CR.
    assert count_separators(spaces) == count_separators("§¤¦¬¨¯"[: len(spaces)])


@run_for(ALIGNING)
def test_empty_and_overlong_pairs_are_reported_once_and_skipped(inputs, clean, command):
    inputs.fill(
        [*inputs.source, [], ["x"] * 1001, ["solo"]], [*inputs.target, ["alone"], ["y"], []]
    )
    outputs = inputs.get_result(command)
    assert inputs.err.count("2 pairs with an empty side: lines 13, 15") == 1
    assert len(re.findall("more than 1000 tokens on a side.*: line 14", inputs.err)) == 1
    if command.startswith(("align", "eflomal")):
        assert outputs["out/x"] == clean["out/x"] + b"\n\n\n"
    elif command == "ebmt":
        assert outputs == clean


@run_for(PARALLEL)
def test_line_count_mismatch_is_rejected(inputs, clean, command):
    lines = list(map(" ".join, inputs.target))
    inputs.write("c.en", [*lines, "", " "])
    assert inputs.get_result(command) == clean
    inputs.write("c.en", lines[:-2])
    counts = "c.es has 12 lines but .*c.en has 10|c.en has 10 lines but c.es has 12"
    assert re.search(counts, inputs.get_error(command))


def format_spreadsheet(pairs, quoting):
    text = io.StringIO()
    csv.writer(text, "excel-tab", quoting=quoting).writerows(pairs)
    return text.getvalue().encode("utf-16")


def format_tmx(pairs, start):
    unit = '<tu><tuv xml:lang="es"><seg>{}</seg></tuv><tuv xml:lang="en"><seg>{}</seg></tuv></tu>'
    units = "\n".join(unit.format(*pair) for pair in pairs)
    return f'{start}\n<tmx><header srclang="es"/><body>{units}</body></tmx>'


@run_for(filter_out(PARALLEL, "train", "eflomal", "tune", "score", "project"))
def test_single_file_corpus_reads_like_two_files(inputs, command):
    inputs.fill([*inputs.source, ['"', "sí", '"']], [*inputs.target, ["yes", ",", "sir"]])
    expected = inputs.get_result(command)
    pairs = [(" ".join(a), " ".join(b)) for a, b in zip(inputs.source, inputs.target, strict=True)]
    inputs.changes = {"c.es c.en": "both", "c.es --target c.en": "both"}
    Path("x.toml").write_text(EXPERIMENT.replace('["c.es", "c.en"]', '"both"'))
    for content in (
        Path("joined").read_bytes(),
        "".join(f"{a}\t{b}\n" for a, b in pairs).encode(),
        format_spreadsheet(pairs, csv.QUOTE_MINIMAL),
        format_spreadsheet(pairs, csv.QUOTE_ALL),
        format_tmx(pairs, "<!-- exported -->").encode(),
        format_tmx(pairs, '<?xml version="1.0" encoding="windows-1252"?>').encode("cp1252"),
    ):
        Path("both").write_bytes(content)
        assert inputs.get_result(command) == expected, content
    for line in "a||| b", "a b":
        inputs.write("both", ["a ||| b", line])
        assert re.search(r"both, line 2: .*'source \|\|\| target'", inputs.get_error(command))


@run_for(TEXTUAL)
def test_long_and_unbalanced_pairs_are_aligned(inputs, command):
    long = [[f"{letter}{n}" for n in range(150)] for letter in "wv"]
    inputs.fill([*inputs.source, long[0], ["uno"]], [*inputs.target, long[1], long[1][:30]])
    inputs.get_result(command)
    assert "no links" not in inputs.err


@run_for(TEXTUAL)
def test_reserved_words_bars_and_markup_stay_text(inputs, command):
    tokens = ["NULL", "UNK", "<s>", "</s>", "<unk>", "({", "})", "#", "a|b", "a|||b"]
    tokens += ["<script>alert(1)", "\"'", "=SUM(1)", "$(x)"]
    inputs.fill([*inputs.source, tokens, tokens[::-1]], [*inputs.target, tokens, tokens[::-1]])
    for name, data in inputs.get_result(command).items():
        text = (gzip.decompress(data) if name.endswith(".gz") else data).decode("utf-8-sig")
        if name.endswith(".html"):
            assert "<script>alert" not in text
        elif name.endswith(".csv"):
            assert not any(cell[:1] == "=" for row in csv.reader(io.StringIO(text)) for cell in row)
        elif "-table" in name or (command, name) == ("phrases", "out/x"):
            assert len({line.count("|") for line in text.splitlines()}) == 1
            assert "&#124;" in inputs.err or command in ("filter", "build")


UNFACTORED = "prepare", "combine", "retokenize", "eflomal", "tune", "score", "mix", "select"
UNFACTORED += "build", "project"


@run_for([*filter_out(PARALLEL, *UNFACTORED), "annotate"])
def test_missing_factor_is_rejected(inputs, command):
    source = [[f"{word}|{word[:2]}|T" for word in row] for row in inputs.source]
    source[4][0] = "word|lemma"
    inputs.fill(source, inputs.target)
    flags = ["-alignment-factors", "0-0"] * command.startswith("train")
    assert "line 5: 'word|lemma'" in inputs.get_error(command, *flags)


@run_for([command for command in list_readers("links") if command in PARALLEL] + ["retokenize"])
@pytest.mark.parametrize(
    ("format_link", "option"),
    [
        (lambda i, j: f"{i + 1}-{j + 1}", "one-based"),
        (lambda i, j: f"{j}-{i}", "swap-links"),
        (lambda i, j: f"{i + 50}-{j}", None),
    ],
)
def test_out_of_range_links_are_reinterpreted_or_rejected(
    inputs, clean, command, format_link, option
):
    names = {"aer": ["gold"], "experiment": ["links"]}.get(command, ["links", "reverse", "gold"])
    for name in names:
        inputs.write_links(name, format_link)
    if option is None:
        assert re.search(r"line \d+: .*another corpus", inputs.get_error(command))
    else:
        assert inputs.get_result(command) == clean
        assert inputs.get_result(command, *inputs.set(command, option)) == clean


# test_aer.py has these with scores worked by hand.
@run_for(filter_out(list_readers("gold"), "aer"))
def test_gold_formats_give_equal_results(inputs, clean, command):
    inputs.write_links("gold", lambda i, j: f"{i}{'?' if i else '-'}{j}")
    expected = inputs.get_result(command)
    assert expected != clean or command in ("combine", "experiment")
    for form in "{}p{}", "{}-{}-P":
        inputs.write_links("gold", lambda i, j, form=form: (form if i else "{}-{}").format(i, j))
        assert inputs.get_result(command) == expected
    rows = [(n, i, j) for n, links in enumerate(inputs.links, 1) for i, j in links]
    inputs.write("gold", (f"{n} {i + 1} {j + 1} {'P' if i else 'S'}" for n, i, j in rows))
    assert inputs.get_result(command) == expected


@run_for(list_readers("words"))
def test_spreadsheet_dictionary_reads_like_tsv(inputs, clean, command):
    rows = ["Spanish;English", '"Cebolla";"ONION"', ";", "sopa;soup", "", "pequeños;small"]
    Path("words").write_text("\r\n".join(rows), "utf-8-sig")
    assert inputs.get_result(command) == clean
    inputs.write("words", ["otra\tother"])
    assert inputs.get_result(command) != clean


# These commands accept empty input.
@run_for(filter_out(TEXTUAL, "decode", "filter", "translate", "postprocess", "project"))
def test_empty_corpus_is_rejected_and_one_pair_is_accepted(inputs, command):
    inputs.fill([], [])
    assert re.search("empty|no (words|sentence)", inputs.get_error(command))
    inputs.fill([["la", "casa"]], [["the", "house"]])
    assert any(inputs.get_result(command).values())


def test_experiment_scores_tiny_corpus_without_matching_ngram(inputs):
    assert b'"score": 0.0' in inputs.get_result("experiment")["out/results.json"]
    assert "too little text for the Kneser-Ney discounts" in inputs.err


SERIAL = "aer", "annotate", "lm", "retokenize", "score", "mix", "select", "postprocess", "project"


@run_for(filter_out(NATIVE, *SERIAL))
def test_output_does_not_depend_on_thread_count(inputs, clean, command):
    assert (
        inputs.get_result(command, "--threads", 1)
        == inputs.get_result(command, "--threads", 3)
        == clean
    )


SUBPROCESS_SCRIPT = """
import sys, types
from pathlib import Path
from mosesplugin.cli.main import main
from mosesplugin.pipeline import cache_keys as cache

cache.time = types.SimpleNamespace(monotonic=lambda: 0.0)
for number, line in enumerate(sys.argv[1:]):
    Path("out").mkdir()
    assert main(line.split()) == 0
    Path("out").rename(f"out{number}")
"""


def test_output_does_not_depend_on_locale_or_hash_seed(inputs):
    expected = [(inputs.run(command).out, inputs.read_outputs()) for command in COMMANDS]
    shutil.rmtree("out")
    settings = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0", "PYTHONHASHSEED": "7"}
    command = [sys.executable, "-c", SUBPROCESS_SCRIPT, *COMMANDS.values()]
    done = subprocess.run(command, env=os.environ | settings, capture_output=True)
    assert done.stdout.decode() == "".join(out for out, _ in expected), done.stderr
    for number, (_, files) in enumerate(expected):
        Path(f"out{number}").rename("out")
        assert inputs.read_outputs() == files
        shutil.rmtree("out")


@run_for(filter_out(COMMANDS, "aer", "fast_align", "atools"))
def test_full_disk_is_an_error_without_partial_output(inputs, clean, command, small_disk):
    with small_disk(20):
        assert "cannot write" in inputs.get_error(command)


# Files, not directories.
@run_for(filter_out(NATIVE, "aer", "train", "experiment", "filter", "mix", "build"))
def test_output_never_overwrites_input(inputs, command):
    for name in filter(lambda word: Path(word).is_file(), inputs.get_arguments(command)):
        before, inputs.changes = (
            Path(name).read_bytes(),
            {"out/x.csv": "out/x", "out/x.html": "out/x", "out/x": name},
        )
        assert "also an input" in inputs.get_error(command)
        assert Path(name).read_bytes() == before
