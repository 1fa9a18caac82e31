import subprocess
from itertools import product

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mosesplugin.cli.shims.atools import HEURISTICS, join_links
from mosesplugin.corpus.links import Links

PAIR = st.sets(st.tuples(st.integers(0, 5), st.integers(0, 5)), max_size=10)


@pytest.mark.parametrize("name", HEURISTICS)
def test_atools_matches_reference_bytes(call, reference, name):
    real = reference / "fast_align"
    outcome = call(f"atools -c {name}", "-i", real / "forward", "-j", real / "reverse")
    assert outcome.out.encode() == (real / f"atools.{name}").read_bytes()


def join_slowly(first, second, name):
    links = first & second

    def count_uncovered(i, j):
        return all(i != a for a, _ in links) + all(j != b for _, b in links)

    for _ in first | second:
        for i, j in sorted(first | second):
            if count_uncovered(i, j) and links & set(
                product(range(i - 1, i + 2), range(j - 1, j + 2))
            ):
                links.add((i, j))
    for link in [*sorted(first), *sorted(second)] * ("final" in name):
        if count_uncovered(*link) > name.endswith("and"):
            links.add(link)
    return sorted(links)


@given(st.lists(st.tuples(PAIR, PAIR), max_size=4), st.sampled_from(HEURISTICS[2:]))
def test_atools_growing_matches_reference_implementation(pairs, name):
    first, second = (Links.from_pairs(pair[side] for pair in pairs) for side in (0, 1))
    assert list(join_links(first, second, name)) == [join_slowly(*pair, name) for pair in pairs]


def test_atools_inverts_displays_and_scores(call, write, tmp_path):
    write("a", "1-0 0-2\n\nx ||| y ||| 0-0\n")
    write("b", "0-2\n1-1\n0-0 1-1\n")
    assert call("atools -c convert -i a").out == "0-2 1-0\n\n0-0\n"
    call("atools -c invert -i a -o turned")
    assert (tmp_path / "turned").read_text() == "0-1 2-0\n\n0-0\n"
    assert call("atools -c fmeasure -i a -j b").out == "P: 0.666667\nR: 0.5\nF: 0.571429\n"
    assert call("atools -c display -i a").out.startswith(" 012\n0..*0\n1*..1\n 012\n\n0-2 1-0\n")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("-c union -i a", "union needs -j"),
        ("-c invert -i a -j a", "takes no -j"),
        ("-c union -i a -j long", "a has 1 lines but long has 2"),
        ("-c convert -i bad", "bad, line 2"),
        ("-c invert -i a -o a", "also an input"),
    ],
)
def test_atools_rejects_invalid_input(call, write, line, cause):
    write("a", "0-0\n"), write("long", "0-0\n0-0\n"), write("bad", "\n0-x\n")
    assert cause in call(f"atools {line}", status=1).err


def test_atools_streams_alternating_lines(shims):
    command = ["timeout", "60", shims / "atools", "-i", "-", "-j", "-", "-c", "union"]
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen(command, text=True, bufsize=1, **pipes) as process:
        for first, second, answer in [("", "", ""), ("1-1", "0-0", "0-0 1-1"), ("", "2-1", "2-1")]:
            process.stdin.write(f"{first}\n")
            process.stdin.write(f"{second}\n")
            assert process.stdout.readline() == f"{answer}\n"
        assert "standard input, line 7" in process.communicate("oops\n")[1]
