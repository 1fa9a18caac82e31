"""Reading a file in chunks gives the same result as reading it sequentially."""

import gzip
import random

import pytest

from mosesplugin.formats import text as text_module
from mosesplugin.formats.text import read_text
from mosesplugin.runtime.errors import InputError

rng = random.Random(0)
WORDS = ["".join(rng.choices("abé語\u00a0", k=rng.randint(1, 6))) for _ in range(400)]
LINES = [rng.choices(WORDS, k=rng.randint(0, 9)) for _ in range(200)] + [["last"]]
CLEAN = "".join(" ".join(line) + "\n" for line in LINES)


@pytest.fixture(autouse=True, params=[7, 300])
def small_chunks(monkeypatch, request):
    monkeypatch.setattr(text_module, "_CHUNK_BYTES", request.param)
    monkeypatch.setattr(text_module, "_MARGIN_BYTES", 200)
    monkeypatch.setattr(text_module, "_MAX_INITIAL_CAPACITY", 2)


FORMS = {
    "clean": CLEAN,
    "no last newline": CLEAN[:-1],
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "marks": "\ufeff" + CLEAN.replace("\n", "\n\ufeff"),
    "a line past the margin": CLEAN.replace("last", " " * 900 + "last\t"),
    "UTF-16": CLEAN.encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("form", FORMS)
def test_word_ids_follow_first_appearance(write, form, threads):
    text = read_text(write("text", FORMS[form]), threads=threads)
    assert list(text) == LINES
    assert text.vocabulary.words == list(dict.fromkeys(word for line in LINES for word in line))


@pytest.mark.parametrize("form", ["clean", "no last newline", "CRLF"])
def test_clean_file_needs_no_sequential_fallback(write, form):
    path = write("text", FORMS[form])
    assert text_module._can_read_in_chunks(path, CLEAN.encode())
    file = text_module.ChunkedFile.from_path(path)
    assert all(map(file.read_span, file.split_spans()))


@pytest.mark.parametrize(("invalid_byte", "cause"), [(b"\xff", "not valid"), (b"\0", "NUL")])
def test_late_invalid_byte_is_reported_with_its_line(write, monkeypatch, invalid_byte, cause):
    monkeypatch.setattr("mosesplugin.io.reading.BLOCK_BYTES", 1000)
    with pytest.raises(InputError, match=f"line {len(LINES) + 1}.*{cause}"):
        read_text(write("text", CLEAN.encode() + b"a" + invalid_byte + b"\n"), threads=2)
