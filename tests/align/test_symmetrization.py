import pytest
from hypothesis import given
from hypothesis import strategies as st

from mosesplugin.align.symmetrization import symmetrize
from mosesplugin.corpus.links import Directions, Links
from mosesplugin.formats.links.pharaoh import write_pharaoh
from mosesplugin.formats.links.reading import read_directions

MOSES = [
    *("grow", "grow-diag", "grow-diag-final", "grow-diag-final-and", "grow-final"),
    *("intersect", "srctotgt", "tgttosrc", "union"),
]
LINKS = st.sets(st.tuples(st.integers(0, 4), st.integers(0, 4)), max_size=8)


def symmetrize_pair(forward, reverse, heuristic):
    directions = Directions(Links.from_pairs([forward]), Links.from_pairs([reverse]))
    return symmetrize(directions, heuristic).pairs(0)


@pytest.mark.parametrize("heuristic", MOSES)
def test_heuristic_output_matches_moses_bytes(reference, tmp_path, heuristic):
    directions = read_directions(
        reference / "giza.en-fr/en-fr.A3.final.gz", reference / "giza.fr-en/fr-en.A3.final.gz"
    )
    write_pharaoh(tmp_path / "aligned", symmetrize(directions, heuristic))
    expected = reference / f"model/aligned.{heuristic}"
    assert (tmp_path / "aligned").read_bytes() == expected.read_bytes()


def test_grow_follows_moses_not_atools():
    assert symmetrize_pair([(0, 0), (1, 1)], [(0, 1), (1, 1)], "grow-diag") == [
        (0, 0),
        (0, 1),
        (1, 1),
    ]


def test_refined_makes_lines_but_no_corners():
    assert symmetrize_pair([(0, 0), (0, 1)], [(0, 0), (1, 0)], "refined") == [(0, 0), (1, 0)]
    assert symmetrize_pair([(0, 0), (0, 1), (0, 2)], [(0, 0), (3, 4)], "refined") == [
        (0, 0),
        (0, 1),
        (0, 2),
        (3, 4),
    ]


def find_corners(links):
    return {
        (i, j)
        for i, j in links
        if {(i - 1, j), (i + 1, j)} & links and {(i, j - 1), (i, j + 1)} & links
    }


@given(LINKS, LINKS)
def test_refined_equals_its_definition(forward, reverse):
    accepted = set() if find_corners(forward & reverse) else forward & reverse
    if not accepted:
        reverse = reverse - forward
    before = None
    while accepted != before:
        before = set(accepted)
        for i, j in sorted((forward | reverse) - before, key=lambda link: link[::-1]):
            free = all(i != a and j != b for a, b in accepted)
            touches = any(abs(i - a) + abs(j - b) == 1 for a, b in accepted)
            if free or (touches and not find_corners(accepted | {(i, j)})):
                accepted.add((i, j))
    assert set(symmetrize_pair(forward, reverse, "refined")) == accepted
