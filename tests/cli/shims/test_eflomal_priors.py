import hashlib
from pathlib import Path

import pytest

from mosesplugin import InputError
from mosesplugin.formats.word_tables import parse_priors


def test_makepriors_matches_reference_bytes(call, linked_sample):
    """The digest is of what eflomal-makepriors writes."""
    priors = call("eflomal-makepriors -s s.es -t s.en -f s.forward -r s.reverse").out
    assert hashlib.sha256(priors.encode()).hexdigest()[:16] == "3238e099ae1a42d7"


def test_reverse_priors_match_the_swapped_corpus(call, linked_sample):
    call("atools -i s.forward -c invert -o back.reverse")
    call("atools -i s.reverse -c invert -o back.forward")
    call("eflomal-makepriors -s s.en -t s.es -f back.forward -r back.reverse -p swapped")
    call("eflomal-makepriors -s s.es -t s.en -f s.forward -r s.reverse --reverse-priors -p reverse")
    assert Path("reverse").read_text() == Path("swapped").read_text()


def test_priors_transfer_to_a_new_pair(call, corpus, write):
    call("eflomal-align -i joined -f forward -r reverse")
    call("eflomal-makepriors -i joined -f=forward -r=reverse --priors priors")
    write("new", "chien mur vélo ||| bike wall dog\n")
    assert call("eflomal-align -i new -f - -p priors").out == "2-0 1-1 0-2\n"
    assert call("eflomal-align -i new -f -").out != "2-0 1-1 0-2\n"


def test_priors_without_word_pairs_have_no_effect(call, corpus, write):
    write("priors", "HMMF\t1\t9\nFERR\tcat\t1\t2\nLEX\t<NULL>\tthe\t5\n")
    outcome = call("eflomal-align -i joined -f - -p priors")
    assert "has no effect" in outcome.err
    assert outcome.out == call("eflomal-align -i joined -f -").out


@pytest.mark.parametrize("line", ["LEX a b 1", "LEX\ta\tb\tnan", "LEX\ta\tb\t-1", "HMMF\tx\t1"])
def test_malformed_priors_line_is_reported(call, corpus, write, line):
    write("priors", f"LEX\tchat\tcat\t1\n{line}\n")
    assert "priors, line 2" in call("eflomal-align -i joined -f out -p priors", status=1).err
    assert not Path("out").exists()


def test_large_priors_are_reduced_to_the_words_of_the_text():
    unrelated = "".join(f"LEX\tmot{n}\tword{n}\t2\n" for n in range(100_000))
    text = f"LEX\tÉté\tsummer\t3\n{unrelated}LEX\tchat\tcat\t1\nFERF\tchat\t1\t4\nHMMR\t-1\t5\n"
    links, fertilities, jumps = parse_priors([text.encode()], "priors", {"été", "cat"})
    assert list(links.iter_entries("")) == [("Été", "summer", 3), ("chat", "cat", 1)]
    assert (fertilities, jumps) == (({("chat", 1): 4}, {}), ({}, {-1: 5}))
    with pytest.raises(InputError, match="line 100001"):
        parse_priors([unrelated.encode(), b"LEX\ta\t1\n"], "priors", {"cat"})
