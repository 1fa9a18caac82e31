"""Every docstring example that shows output prints that output."""

import ast
import doctest
from importlib import import_module
from pathlib import Path

import pytest

import mosesplugin

PACKAGE = Path(mosesplugin.__file__).parent


def find_docstrings():
    """Yield the module and the docstring of each definition whose example shows output."""
    for path in sorted(PACKAGE.rglob("*.py")):
        source = path.read_text("utf-8")
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for node in ast.walk(ast.parse(source)) if ">>>" in source else ():
            if isinstance(node, ast.ClassDef | ast.FunctionDef):
                docstring = ast.get_docstring(node) or ""
                if any(each.want for each in doctest.DocTestParser().get_examples(docstring)):
                    yield pytest.param(module, docstring, id=node.name)


@pytest.mark.parametrize(("module", "docstring"), list(find_docstrings()))
def test_docstring_example_prints_its_output(module, docstring, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("corpus.fr", "le chat\nle chien\n")
    write("corpus.en", "the cat\nthe dog\n")
    mosesplugin.build_language_model("corpus.en", "lm.arpa", order=2)
    names = dict(vars(import_module(module)))
    names |= {name: getattr(mosesplugin, name) for name in mosesplugin.__all__}
    example = doctest.DocTestParser().get_doctest(docstring, names, module, None, 0)
    report = []
    doctest.DocTestRunner().run(example, out=report.append)
    assert not "".join(report)
