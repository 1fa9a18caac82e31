from argparse import ArgumentParser

import pytest

from tests.release.interface import (
    collect_facts,
    iter_command_facts,
    iter_signature_facts,
    read_pinned_facts,
)


def test_pinned_interface_is_unchanged():
    assert ("$align", "--save-model") in read_pinned_facts()
    assert sorted(read_pinned_facts() - collect_facts()) == []


@pytest.mark.parametrize(
    ("later", "compatible"),
    [
        (lambda a, b=1, d=3, *, e=4, c=2: None, True),
        (lambda a, d=3, b=1, *, c=2: None, False),
        (lambda a, b=1, *, c=2, e: None, False),
        (lambda a, b=0, *, c=2: None, False),
        (lambda x, b=1, *, c=2: None, False),
        (lambda a, b=1: None, False),
    ],
)
def test_signature_may_only_gain_optional_parameters(later, compatible):
    before = set(iter_signature_facts(lambda a, b=1, *, c=2: None))
    assert (before <= set(iter_signature_facts(later))) == compatible


@pytest.mark.parametrize(
    ("later", "compatible"),
    [
        ({"--old": {"choices": "abc"}, "--new": {}}, True),
        ({"--old": {"choices": "ab"}, "--new": {"required": True}}, False),
        ({"--old": {"choices": "a"}}, False),
        ({"--old": {"choices": "ab", "nargs": 2}}, False),
        ({"--new": {"choices": "ab"}}, False),
    ],
)
def test_command_may_only_gain_optional_flags_and_choices(later, compatible):
    def get_facts(flags):
        parser = ArgumentParser()
        for flag, settings in flags.items():
            parser.add_argument(flag, **settings)
        return set(iter_command_facts(parser))

    assert (get_facts({"--old": {"choices": "ab"}}) <= get_facts(later)) == compatible
