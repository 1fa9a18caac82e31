"""The manual's examples work, and its links lead somewhere.

A page's command lines and Python blocks run in order, in a directory of small files with the names
that the pages use. A command is only parsed if it
- is a synopsis, with `…` or `[--flag]`, or stands in running text: its flags must exist;
- names a file of config/, and so needs the shared corpora and minutes: the file must be valid;
- names a cluster, a shell variable or an absolute path that is not the system's own data;
- is `compile`, which takes minutes;
- stops by naming a spaCy model to download.
A block whose first line is a comment with a file name is saved as that file.
A page's test skips at the first example that needs a missing extra or Debian package.
Scripts of tools/ must exist and have the flags. Other programs' lines are left out.

A page's `console` blocks run separately, in an empty directory, and must print what they show.
"""

import io
import os
import re
import shlex
import shutil
import sys
from contextlib import chdir
from itertools import product
from pathlib import Path

import pytest

from mosesplugin.cli.commands import COMMANDS, build_parser
from mosesplugin.cli.main import main
from mosesplugin.cli.shims import CALL_FLAG, PROGRAMS
from mosesplugin.io.toml import ValidationErrors
from mosesplugin.pipeline.experiment.settings import read_settings
from mosesplugin.runtime.errors import InputError
from tools.docs import transcripts

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
TRANSCRIBED = [page for page in PAGES if transcripts.BLOCK.search(page.read_text("utf-8"))]
parametrize_pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

BLOCK = re.compile(
    r"^```(?P<language>\w*)\n(?P<fenced>(?s:.*?))^```|(?<=\n\n)(?P<indented>(?: {4}.*\n)+)", re.M
)
FILE_NAME = re.compile(r"# (\w+\.(?:py|toml))\n")
SYNOPSIS = re.compile(r"…|\[-")
EXTERNAL = re.compile(r"config/|--scheduler|.*\$|/(?!dev/null$|usr/share/)")
NOT_INSTALLED = re.compile(r"pip install|apt-get install|cannot read /usr/share/")

STEMS = "corpus", "train", "dev", "test", "domain", "more", "large", "raw", "new", "gold", "mine"
ALIGNED = "links", "links.align", "gold.align", "ours.align", "a.align", "corrections.gold"
PEERS = "eflomal.align", "mgiza.align", "giza.align", "b.align"


def iter_examples(page):
    """Yield ("python", source), ("shell", line) and ("file", content), in the page's order."""
    for block in BLOCK.finditer(page.read_text("utf-8")):
        code = block["fenced"] or block["indented"] or ""
        if FILE_NAME.match(code):
            yield "file", code
        if block["language"] == "python":
            yield "python", code
        elif block["language"] in (None, "", "sh"):
            yield from (("shell", line.strip()) for line in code.replace("\\\n", " ").splitlines())


def iter_commands(line):
    """Yield the arguments of each call of `mosesplugin`, or of a shim, in a shell line."""
    for call in re.split(r" (?:\||&&) ", line):
        program, _, rest = re.sub(r"^(\w+=\S+ )+", "", call).partition(" ")
        if program == "mosesplugin":
            yield shlex.split(rest, comments=True)
        elif program in PROGRAMS:
            yield ["shims", CALL_FLAG, program, program, *shlex.split(rest, comments=True)]


def pop_redirection(argv, sign):
    """Remove `sign FILE` from `argv`, and return FILE or None."""
    if sign not in argv:
        return None
    index = argv.index(sign)
    name = argv[index + 1]
    del argv[index : index + 2]
    return Path(name)


def set_stdin(path, monkeypatch):
    stream = io.BytesIO(path.read_bytes() if path else b"")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(stream))


def check_flags(command, *argv):
    assert command in COMMANDS or command in ("--help", "--version")
    flags = (re.match(r"\[?--?([a-z][\w-]*)", word) for word in argv)
    for flag in filter(None, flags):
        assert flag[1] in {
            name.lstrip("-") for name in build_parser(command)._option_string_actions
        }


def read_prose(page):
    return BLOCK.sub("", page.read_text("utf-8"))


def list_anchors(page):
    headings = re.findall(r"^#+ (.*)", read_prose(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.fixture(scope="module")
def input_directory(tmp_path_factory, sample):
    """Spanish stands in for French and Japanese. A pair's sides are equally long, so that a file
    of links fits the corpus either way round."""
    pairs = [pair for pair in zip(*sample, strict=True) if len(pair[0]) == len(pair[1])][:40]
    spanish, english = ([" ".join(words) for words in side] for side in zip(*pairs, strict=True))
    sides = {"es": spanish, "fr": spanish, "ja": spanish, "en": english}
    files = {f"{stem}.{language}": sides[language] for stem, language in product(STEMS, sides)}
    for language, side in sides.items():
        files[f"tagged.{language}"] = [re.sub(r"\S+", tag_word, line) for line in side]
    files["corpus.tsv"] = map("{}\t{}".format, spanish, english)
    files["corpus.fr-en"] = map("{} ||| {}".format, spanish, english)
    files["edict"] = ["tren [tren] /(n) train/", "agua [agua] /(n) water/"]
    with chdir(directory := tmp_path_factory.mktemp("furniture")):
        for name, lines in files.items():
            Path(name).write_text("".join(f"{line}\n" for line in lines), "utf-8")
        for line in (
            "align train.en train.es --forward forward --reverse reverse -o aligned",
            "align train.en train.es --format a3 --direction forward -o forward.A3",
            "align train.en train.es --format a3 --direction reverse -o reverse.A3",
            "lm train.en --order 5 -o lm.arpa",
            "train -root-dir . -corpus train -f fr -e en -lm 0:5:lm.arpa",
        ):
            assert main(line.split()) == 0
        for original, names in ("aligned", ALIGNED), ("forward", PEERS):
            for name in names:
                shutil.copy(original, name)
    return directory


def tag_word(word):
    return f"{word[0]}|{word[0][:5]}|{'NOUN' if len(word[0]) > 3 else 'DET'}"


@pytest.fixture
def run(cli, input_directory, tmp_path, monkeypatch):
    """Run or parse a command in the page's own directory, which is also HOME."""
    shutil.copytree(input_directory, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    # Keep the user's model cache, so that the default encoder is downloaded once.
    cache_directory = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    monkeypatch.setenv("HF_HOME", os.environ.get("HF_HOME", str(cache_directory / "huggingface")))
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("TMPDIR", str(tmp_path))

    def run_command(argv):
        if any(map(SYNOPSIS.match, argv)):
            return check_flags(*argv)
        is_external = argv[0] == "compile" or any(map(EXTERNAL.match, argv))
        stdin, stdout = pop_redirection(argv, "<"), pop_redirection(argv, ">")
        if is_external:
            return build_parser(argv[0]).parse_intermixed_args(argv[1:])
        set_stdin(stdin, monkeypatch)
        outcome = cli(*(Path(word).expanduser() if word[:2] == "~/" else word for word in argv))
        if outcome.status == 1:
            skip_if_not_installed(outcome.err)
            if "spacy download" in outcome.err:
                return None
        assert outcome.status == 0, f"{shlex.join(argv)}\n{outcome.err}"
        if stdout:
            assert outcome.out.strip(), shlex.join(argv)
            stdout.write_text(outcome.out, "utf-8")

    return run_command


def skip_if_not_installed(error_message):
    if NOT_INSTALLED.search(error_message):
        pytest.skip(error_message.strip().splitlines()[-1])


def run_python(code, origin, names):
    try:
        exec(compile(code, origin, "exec"), names)
    except InputError as error:
        skip_if_not_installed(str(error))
        raise


@parametrize_pages
def test_page_examples_run(page, run, capsysbinary):
    names = {}
    for language, code in iter_examples(page):
        if language == "shell":
            for argv in iter_commands(code):
                run(argv)
        elif language == "file":
            Path(FILE_NAME.match(code)[1]).write_text(code, "utf-8")
        else:
            run_python(code, page.name, names)
            capsysbinary.readouterr()
    if page.name == "own-methods.md":
        table = Path("idea/results.tex").read_text("utf-8")
        assert re.search(r"(?s)toprule.*cooking.*travel.*health.*grow-diag.*near-agreed", table)


@pytest.mark.parametrize("page", TRANSCRIBED, ids=lambda page: page.name)
def test_page_transcripts_match_output(page, cli, tmp_path, monkeypatch):
    """`python -m tools.docs.transcripts PAGE` brings one up to date."""

    def run_line(line):
        program, *argv = shlex.split(line)
        if program != "mosesplugin":
            return transcripts.run_in_shell(line, Path.cwd(), Path(sys.executable).parent)
        stdin, stdout = pop_redirection(argv, "<"), pop_redirection(argv, ">")
        set_stdin(stdin, monkeypatch)
        outcome = cli(*argv)
        assert outcome.status == 0, f"{line}\n{outcome.err}"
        if stdout:
            stdout.write_text(outcome.out, "utf-8")
        return "" if stdout else outcome.out

    monkeypatch.chdir(tmp_path)
    assert not transcripts.compare_transcripts(page, run_line)


@pytest.mark.parametrize(
    ("module", "command"),
    [
        ("spacy", "annotate train.en --annotation spacy:en_core_web_sm"),
        ("fugashi", "annotate train.ja --annotation fugashi"),
    ],
)
def test_example_skips_when_its_extra_is_missing(run, monkeypatch, module, command):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(pytest.skip.Exception, match="pip install"):
        run(command.split())


def test_examples_cover_every_command():
    all_examples = [example for page in PAGES for example in iter_examples(page)]
    shown = {argv[0] for _, line in all_examples for argv in iter_commands(line)}
    assert shown >= set(COMMANDS) - {"demo", "compile"}
    assert {"README.md", "tutorial.md"} <= {page.name for page in TRANSCRIBED}
    blocks = sum(page.read_text("utf-8").count("```python") for page in PAGES)
    assert sum(language == "python" for language, _ in all_examples) == blocks > 0


@parametrize_pages
def test_named_flags_files_and_targets_exist(page):
    spans = re.findall(r"`([^`]+)`", read_prose(page).replace("\n", " "))
    for span in spans:
        for argv in iter_commands(span):
            if argv and CALL_FLAG not in argv:
                check_flags(*argv)
    for code in [*spans, *(code for _, code in iter_examples(page))]:
        for name in re.findall(r"(?<![\w/])(?:config|tools|tests)/[\w/.-]*\w", code):
            assert (ROOT / name).exists()
        for name in re.findall(r"(?<![\w/])config/[\w-]+\.toml", code):
            read_settings(ROOT / name, errors := ValidationErrors(name))
            errors.raise_if_any()
        if script := re.search(r"python -m (tools\.benchmarks \w+|tools\.\w+\.\w+)([^#]*)", code):
            source = (ROOT / f"{re.sub('[. ]', '/', script[1])}.py").read_text("utf-8")
            for flag in re.findall(r" (--[\w-]+)", script[2]):
                assert f'"{flag}"' in source
        if target := re.match(r"make (\w+)", code):
            assert f"\n{target[1]}:" in (ROOT / "Makefile").read_text()


@parametrize_pages
def test_page_links_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", read_prose(page)):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and anchor not in list_anchors(target)):
            broken.append(link)
    assert not broken
