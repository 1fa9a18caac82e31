"""The inputs of the fuzzer: a small file of every type, and a command that reads it."""

import gzip
import io
import json
import re
from contextlib import chdir, redirect_stderr, redirect_stdout
from pathlib import Path

import mosesplugin
from mosesplugin.cli.main import main as run_command
from mosesplugin.cli.shims import CALL_FLAG

_TRAIN = "train -f es -e en -corpus c -reordering msd-bidirectional-fe -cores 1"
_DECODE = "decode -f model/moses.ini -i test -threads 1 -n-best-list n-best 3"
_EFLOMAL = f"shims {CALL_FLAG} eflomal-align eflomal-align -i c.bars -f out --overwrite"
_PREPARE = "-o out.es out.en --threads 1"
_LOOK_UP = "annotate test --write-candidates out --dictionary"
_COMBINE = "--source c.es --target c.en --method union --threads 1"

# The file to corrupt, and a command that reads it.
TARGETS = {
    "text": ("test", "lm test --order 3"),
    "packed": ("test.gz", "lm test.gz"),
    **{
        kind: (f"c.{kind}", f"prepare c.{kind} {_PREPARE}")
        for kind in ("bars", "tsv", "quoted", "csv", "jsonl", "json", "tmx", "xliff1", "xliff2")
    },
    "xces": ("c.xml", f"prepare c.xml {_PREPARE}"),
    "xces-document": ("c.source.xml", f"prepare c.xml {_PREPARE}"),
    "compounds": ("terms.tsv", "align c.es c.en --compounds terms.tsv auto --threads 1"),
    "parquet": ("c.parquet", f"prepare c.parquet {_PREPARE}"),
    "raw-text": ("c.csv", f"prepare c.csv --tokenize ca en --tokenizer unicode {_PREPARE}"),
    "retokenized": ("c.bars", "retokenize links --from c.es c.en --to c.bars"),
    "a3": ("forward.a3", "symmetrize forward.a3 reverse.a3 --threads 1"),
    "a3-and-corpus": ("forward.a3", f"combine forward.a3 links {_COMBINE}"),
    "links": ("links", "symmetrize links links --heuristic refined --threads 1"),
    "naacl": ("naacl", f"combine naacl links {_COMBINE}"),
    "corrections": ("corrections", f"combine links --gold corrections {_COMBINE}"),
    "arpa": ("lm", _DECODE),
    "phrase-table": ("model/phrase-table", _DECODE),
    "reordering-table": ("model/reordering-table", f"{_DECODE} -search-algorithm 1"),
    "moses.ini": ("model/moses.ini", _DECODE),
    "extract": ("model/extract.sorted", f"{_TRAIN} -do-steps 6 -phrase-translation-table out"),
    "orientations": ("model/extract.o.sorted", f"{_TRAIN} -do-steps 7 -reordering-table out"),
    "lexicon": ("model/lex.f2e", f"{_TRAIN} -do-steps 6 -phrase-translation-table out"),
    "model": ("model.npz", "align c.es c.en --model model.npz --threads 1"),
    "base": ("base.npz", "ebmt --base base.npz -i test --lm lm"),
    "links-to-tables": ("links", "phrases c.es c.en links --reordering hier-msd-bidirectional-fe"),
    "text-to-decode": ("test", _DECODE),
    "text-to-align": ("c.tsv", "align c.tsv --threads 1"),
    "model-to-train": ("model.npz", "align c.es c.en --model model.npz --continue-training"),
    "sentences": ("corpus/es-en-int-train.snt", f"{_TRAIN} -do-steps 2"),
    "vocabulary": ("corpus/es.vcb", f"{_TRAIN} -do-steps 2"),
    "gold": ("links", "aer links forward.a3 --source c.es --target c.en"),
    "conllu": ("conllu", "annotate test --annotation conllu --chunks"),
    "dictionary": ("words.csv", f"{_LOOK_UP} words.csv"),
    "dictionary-columns": ("terms.tsv", f"{_LOOK_UP} terms.tsv"),
    "edict": ("edict", f"{_LOOK_UP} edict"),
    "dictd-index": ("free.index", f"{_LOOK_UP} free.index"),
    "dictd-body": ("free.dict", f"{_LOOK_UP} free.index"),
    "numbered-links": ("numbered", "aer links numbered --source c.es --target c.en"),
    "links-in-a-column": ("column", "aer column links"),
    "translations": ("test", "score test --references c.es"),
    "kenlm": ("lm.binary", _DECODE.replace("moses.ini", "binary.ini")),
    "old-moses.ini": ("old.ini", _DECODE.replace("model/moses.ini", "old.ini")),
    "domains": ("domains", "phrases c.es c.en links --domains domains --domain-feature ratio"),
    "instance-weights": ("weights", "phrases c.es c.en links --instance-weights-file weights"),
    "fast_align-table": ("word-table", "align c.es c.en --model word-table --threads 1"),
    "eflomal-priors": ("priors", f"{_EFLOMAL} --priors priors"),
    "table-to-filter": ("model/phrase-table", "filter filtered model/moses.ini test --cover"),
    "table-to-mix": ("model/phrase-table", "mix model model/other.ini -o mixed --dev c.es c.en"),
    "experiment": ("x.toml", "experiment x.toml --out experiment --threads 1"),
}

_ARTICLE = """sopa /sopa/ <n, fem>
1. soup, broth [cook.] 2.
Plato líquido
 3.
Pan mojado
2. (fig.) mess, sop <n>S.,  /es/
 see: {caldo}
"""
_OLD_INI = [
    *("[ttable-file]", "0 0 0 4 model/phrase-table", "[lmodel-file]", "8 0 3 lm"),
    *("[distortion-file]", "0-0 wbe-msd-bidirectional-fe-allff 6 model/reordering-table"),
    *("[ttable-limit]", "20", "[weight-t]", *["0.2"] * 4, "[weight-l]", "0.5"),
    *("[weight-d]", *["0.3"] * 7, "[weight-w]", "-1", "[mapping]", "0 T 0"),
]


def run_quietly(command: str) -> tuple[int, str]:
    """Return the exit status and the standard error of a `command` line."""
    messages = io.StringIO()
    with redirect_stdout(io.TextIOWrapper(io.BytesIO())), redirect_stderr(messages):
        quiet = [] if CALL_FLAG in command else ["--quiet"]
        try:
            status = run_command([*command.split(), *quiet])
        except SystemExit:  # A file that is read along with the flags is refused like a flag.
            status = 1
    return status, messages.getvalue()


def make_samples(directory: Path) -> None:
    """Write a valid file of every type into `directory`."""
    rows = (Path(mosesplugin.__file__).parent / "sample/cooking.tsv").read_text("utf-8")
    pairs = [row.split("\t") for row in rows.splitlines()[:6]]
    files = {
        "c.es": [source for source, _ in pairs],
        "c.en": [target for _, target in pairs],
        **_format_corpus_files(pairs),
        "test": [source for source, _ in pairs],
        "naacl": [f"{pair} {word} {word} S" for pair in range(1, 7) for word in (1, 2)],
        "corrections": ["# mosesplugin-gold version=1", "2\t0-0 1?2", "5\t1-1"],
        "words.csv": ["spanish;english", "cebolla;onion", '"la sopa";"soup, broth"'],
        "terms.tsv": ["id\tpos\tes\ten", "1\tnoun\tsopa\tsoup", "2\tnoun\tcebolla\tonion"],
        "edict": ["sopa [sopa] /(n) (uk) soup/broth/", "cebolla /(n) {food} onion/EntL1/"],
        "free.dict": [_ARTICLE.ljust(200)],
        "free.index": ["sopa\tA\tCA"],
        "numbered": [f"{pair}\t0-0 1-1" for pair in range(6)],
        "column": [f"{source} ||| {target} ||| 0-0 1-1 ||| -2.5" for source, target in pairs],
        "domains": ["2 soups", "6 others"],
        "weights": ["1", "0.5", "2", "1", "0", "1e-3"],
        "word-table": ["<eps>\tthe\t-0.5", "cebolla\tonion\t-0.1", "la\tthe\t-1.25"],
        "priors": ["LEX\tcebolla\tonion\t3", "FERF\tla\t1\t2", "HMMF\t1\t20"],
        "old.ini": _OLD_INI,
        "x.toml": [
            *("[corpus.c]", 'train = ["c.es", "c.en"]', 'gold = "links"', "skip_gold = 1"),
            *("[baseline]", 'name = "a"', 'links = "links"', "[system.b]", 'links = "naacl"'),
        ],
    }
    with chdir(directory):
        for name, lines in files.items():
            Path(name).write_text("".join(f"{line}\n" for line in lines), "utf-8")
        _write_parquet(pairs)
        for command in (
            "lm c.en -o lm --order 3",
            "lm c.en -o lm.binary --order 3 --binary",
            "prepare test -o test.gz",
            "annotate test --format conllu -o conllu",
            "align c.es c.en -o links --save-model model.npz",
            "align c.es c.en --format a3 --forward forward.a3 --reverse reverse.a3",
            "align c.es c.en --links links --format xces -o c.xml",
            "ebmt c.es c.en --links links --save-base base.npz",
            f"{_TRAIN} -lm 0:3:lm --write-extract",
        ):
            status, messages = run_quietly(command)
            assert status == 0, messages
        _unpack_model()


def _format_corpus_files(pairs: list[list[str]]) -> dict[str, list[str]]:
    """Return the lines of a file with both sides of `pairs`, by its name, for each format."""

    def format_lines(start: str, pair: str, end: str = "") -> list[str]:
        return list(filter(None, [start, *(pair.format(*sides) for sides in pairs), end]))

    return {
        "c.bars": format_lines("", "{} ||| {}"),
        "c.tsv": format_lines("", "{}\t{}"),
        "c.quoted": format_lines("id\tes\ten", '1\t"{}\n""ya"""\t"{}\t!"'),
        "c.csv": format_lines("id,es,en", '1,"{}","{}"'),
        "c.jsonl": [json.dumps(record) for record in _make_records(pairs)],
        "c.json": [json.dumps(_make_records(pairs), indent=1)],
        "c.tmx": format_lines(
            '<?xml version="1.0" encoding="utf-8"?><tmx><header srclang="es"/><body>',
            '<tu><tuv xml:lang="es"><seg>{}<ph type="lb">x</ph></seg></tuv>'
            '<tuv lang="en"><seg>{}</seg></tuv></tu>',
            "</body></tmx>",
        ),
        "c.xliff1": format_lines(
            '<xliff><file source-language="es" target-language="en"><body>',
            '<trans-unit><source>{0}</source><seg-source><mrk mtype="seg" mid="1">{0}</mrk>'
            '</seg-source><target><mrk mtype="seg" mid="1">{1}<x/></mrk></target></trans-unit>',
            "</body></file></xliff>",
        ),
        "c.xliff2": format_lines(
            '<xliff srcLang="es" trgLang="en"><file><unit><data id="1">\\n</data>',
            '<segment><source>{}<ph dataRef="1"/></source>'
            '<target>{}<cp hex="1"/></target></segment>',
            "</unit></file></xliff>",
        ),
    }


def _make_records(pairs: list[list[str]]) -> list[dict[str, object]]:
    return [{"id": 1, "translation": {"es": source, "en": target}} for source, target in pairs]


def _write_parquet(pairs: list[list[str]]) -> None:
    import pyarrow.parquet

    table = pyarrow.Table.from_pylist(_make_records(pairs))
    pyarrow.parquet.write_table(table, "c.parquet", compression="none")


def _unpack_model() -> None:
    """Decompress the model's tables, since a checksum would catch most corruption of a gzip
    file."""
    for packed in Path("model").glob("*.gz"):
        unpacked = re.sub(r"(\.wbe.*)?\.gz$", "", str(packed))
        Path(unpacked).write_bytes(gzip.decompress(packed.read_bytes()))
        packed.unlink()
    ini = Path("model/moses.ini")
    relative = ini.read_text("utf-8").replace(f"{Path.cwd()}/", "")
    ini.write_text(re.sub(r"(\.wbe\S*)?\.gz\b", "", relative), "utf-8")
    # A table that two models share is not read when they are mixed.
    Path("model/other-table").write_bytes(Path("model/phrase-table").read_bytes())
    other = ini.read_text("utf-8").replace("phrase-table", "other-table")
    ini.with_name("other.ini").write_text(other, "utf-8")
    binary = ini.read_text("utf-8").replace("path=lm", "path=lm.binary")
    ini.with_name("binary.ini").write_text(binary, "utf-8")
