import pytest

from mosesplugin.linguistics.chunks import find_chunks
from mosesplugin.runtime.errors import InputError


def format_chunks(annotation, rules=None):
    """Each sentence as `TYPE:word+HEAD*`."""
    chunks, words = find_chunks(annotation, rules), annotation.words

    def format_chunk(chunk):
        return f"{chunks.type_names[chunks.types[chunk]]}:" + "+".join(
            words.vocabulary[words.tokens[token]] + "*" * int(token == chunks.heads[chunk])
            for token in range(*chunks.bounds[chunk : chunk + 2])
        )

    return [
        " ".join(map(format_chunk, range(*chunks.offsets[n : n + 2]))) for n in range(len(words))
    ]


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        (
            "the|the|DT old|old|JJ cat|cat|NN was|be|VBD not|not|RB picked|pick|VBN up|up|RP "
            "by|by|IN me|i|PRP .|.|.",
            "NP:the+old+cat* VP:was+not+picked*+up PP:by+me* O:.*",
        ),
        (
            "la|DET casa|NOUN blanca|ADJ ha|AUX caído|VERB en|ADP el|DET mar|NOUN",
            "NP:la+casa*+blanca VP:ha+caído* PP:en+el+mar*",
        ),
        (
            "猫|NOUN が|ADP 魚|NOUN を|ADP 食べ|VERB た|AUX",
            "NP:猫*+が NP:魚*+を VP:食べ*+た",
        ),
        (
            "日本|名詞-固有名詞 史|接尾辞-名詞的 を|助詞-格助詞 研究|名詞-普通名詞 "
            "し|動詞-非自立可能 た|助動詞",
            "NP:日本+史*+を VP:研究*+し+た",
        ),
        ("the|F1 cat|C2 of|F3 a|F1 king|C2", "XP:the+cat* XP:of+a+king*"),
        ("猫|C2 が|F1 食べ|C3 た|F4", "XP:猫*+が XP:食べ*+た"),
    ],
)
def test_default_rules_chunk_each_tag_set(tagged, line, expected):
    assert format_chunks(tagged(line)) == [expected]


def test_chunks_stay_within_sentences(tagged):
    annotation = tagged("", "a|DT cat|NN", "", "food|NN ,|, the|DT", "dog|NN", "")
    assert format_chunks(annotation) == ["", "NP:a+cat*", "", "NP:food* O:,* O:the*", "NP:dog*", ""]
    assert list(find_chunks(annotation).to_labels())[1:4] == [
        ["B-NP", "I-NP"],
        [],
        ["B-NP", "O", "O"],
    ]


def test_custom_rules_apply_in_order(tagged, write):
    rules = write(
        "rules.toml",
        'version = 1\n[[chunk]]\ntype = "TWO"\npattern = "(<N.*>){2}"\nhead = "first"\n'
        '[[chunk]]\ntype = "ANY"\npattern = "<@function|NOUN>+ <absent>?"\nhead = "last <DT>"\n',
    )
    assert format_chunks(tagged("a|NN b|NNS c|DT d|NN e|VB"), rules) == ["TWO:a*+b ANY:c*+d O:e*"]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ('pattern = "DT NN"', "angle brackets"),
        ('pattern = "<DT>?"', "at least one token"),
        ('pattern = "(<DT>"', "rule 1: missing"),
        ('pattern = "<[>"', "rule 1: unterminated"),
        ('pattern = "<DT>"\nhead = "middle"', "expected a head"),
        ("", "expected the strings"),
        ("pattern", "not valid TOML"),
    ],
)
def test_invalid_rules_are_rejected(tagged, write, rule, message):
    with pytest.raises(InputError, match=message):
        find_chunks(tagged("a|DT"), write("r", f'version = 1\n[[chunk]]\ntype = "A"\n{rule}\n'))
