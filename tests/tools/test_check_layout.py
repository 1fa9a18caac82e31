from tools.release.check_layout import iter_violations


def test_each_broken_layout_rule_is_reported(tmp_path):
    for index in range(25):
        (tmp_path / f"module{index}.py").write_text("\n" * 2319)
    assert not list(iter_violations(tmp_path, {"a": ["b"], "b": []}))
    (tmp_path / "last.py").write_text("\n" * 25)
    cycle, directory, lines = iter_violations(tmp_path, {"a": ["b"], "b": ["a"]})
    assert cycle == "import cycle: a imports b imports a"
    assert "has 26 modules" in directory
    assert "has 58000 lines" in lines
