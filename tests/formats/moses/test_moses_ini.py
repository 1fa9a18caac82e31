import pytest
from hypothesis import given
from hypothesis import strategies as st

from mosesplugin.formats.moses.moses_ini import check_ini_path, read_moses_ini, write_moses_ini
from mosesplugin.runtime.errors import InputError
from mosesplugin.translate.configuration import DecoderConfig
from tests.pipeline.builders import build_default_ini

OLD = """\
[mapping]
T 0
G 0
[ttable-file]
0 0 2 /table  # Before 2010 a line had no type.
[generation-file]
0 1 1 /generation
[lmodel-file]
1 0 3 /words
9 1 7 /tags
[ttable-limit]
10
0
[weight-t]
0.1
0.2
[weight-generation]
0.3
[weight-l]
0.4
0.5
[weight-d]
0.6
[weight-w]
-1
"""
NEW = """\
[feature]
PhraseDictionaryMemory name=TM num-features=2 path=/table
SRILM path=/lm
[weight]
TM= 0.1 0.2
"""


def test_old_format_feature_names_match_moses(write):
    ini = read_moses_ini(write("old.ini", OLD), {"weight-l": ["0.9"]})
    assert DecoderConfig.from_ini(ini).resolve_weights({}) == {
        "IRSTLM0": [0.9],
        "KENLM0": [0.5],
        "Distortion0": [0.6],
        "Generation0": [0.3],
        "WordPenalty0": [-1],
        "UnknownWordPenalty0": [1],
        "PhraseDictionaryMemory0": [0.1, 0.2],
    }
    assert ini.list_files() == ["/words", "/tags", "/generation", "/table"]
    assert ini.features[-1].attributes["table-limit"] == "10"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.1\n0.2", "0.1", r"line 5: \[weight-t\] has too few weights"),
        ("0.6", "0.6\n0.6", r"\[weight-d\] has more weights"),
        ("0 0 2 /table", "1 0 0 2 /table", "PhraseDictionaryBinary is not supported"),
        ("9 1 7", "5 1 7", "line 10: language models of type '5'"),
        ("9 1 7", "9 2 7", "KENLM0 needs factor 2, which path 0 lacks"),
        ("0 1 1 /generation", "0 1", "line 7: expected 'INPUT OUTPUT SCORES FILE'"),
        ("T 0\nG 0", "G 0\nT 0", "Generation0 before a step that makes its input"),
        ("G 0", "G 1", "'G 1' in .mapping. names no table"),
        ("G 0", "2 G 0", "path 2 where 1 was expected"),
        ("[mapping]", "[feature]\nDistortion\n[mapping]", "old format, which cannot be mixed"),
    ],
)
def test_malformed_old_format_raises(write, old, new, message):
    with pytest.raises(InputError, match=message):
        DecoderConfig.from_ini(read_moses_ini(write("old.ini", OLD.replace(old, new))))


def test_long_section_name_overrides_short_name(write, caplog):
    text = NEW + "[v]\n0# quiet\n[dl]\n2\n[distortion-limit]\n6\n"
    assert read_moses_ini(write("a.ini", text)).sections == {
        "verbose": ["0"],
        "distortion-limit": ["6"],
    }
    assert "[dl] is ignored for [distortion-limit]" in caplog.text


def test_flags_edit_features_and_weights(write):
    flags = {
        "feature-name-overwrite": ["SRILM", "KENLM"],
        "feature-add": ["WordPenalty"],
        "feature-overwrite": ["TM table-limit=3"],
        "weight-add": ["WordPenalty0= -2", "KENLM0= 3"],
        "weight-overwrite": ["TM= x 0.7"],
    }
    ini = read_moses_ini(write("a.ini", NEW), flags)
    assert ini.weights == {"TM": [0.1, 0.7], "KENLM0": [3], "WordPenalty0": [-2]}
    assert (ini.features[0].attributes["table-limit"], ini.sections) == ("3", {})


@given(st.text("a-=# \t\n\r[é", min_size=1, max_size=6))
def test_ini_path_round_trips_or_is_rejected(tmp_path_factory, name):
    path, ini = tmp_path_factory.getbasetemp() / "path.ini", build_default_ini(f"/x{name}", "/lm")
    try:
        write_moses_ini(path, ini)
    except InputError as error:
        assert "cannot name" in str(error)
        assert set(name) & set(" \t\n\r")
    else:
        assert read_moses_ini(path).features == ini.features


def test_ini_path_unreadable_by_moses_logs_warning(caplog):
    check_ini_path("/runs/n=5/table")
    assert not caplog.text
    for path in "/my runs/table", "/run#2/table":
        check_ini_path(path)
        assert f"Moses cannot read the path '{path}'" in caplog.text
