"""Python before 3.11.5, which Debian 12 has, keeps a part of a possessive group that fails."""

import pkgutil
import re
from importlib import import_module
from re import _parser

import pytest

from cednode.problems import readers


def patterns_of_readers():
    for module in pkgutil.iter_modules(readers.__path__, f"{readers.__name__}."):
        for value in vars(import_module(module.name)).values():
            values = value.values() if isinstance(value, dict) else [value]
            yield from (each.pattern for each in values if isinstance(each, re.Pattern))


def is_safe(tree):
    if not isinstance(tree, _parser.SubPattern | list | tuple):
        return True
    if isinstance(tree, tuple) and tree[0] is _parser.POSSESSIVE_REPEAT:
        *_, body = tree[1]
        if body.getwidth() != (1, 1) and [kind for kind, _ in body] != [_parser.ATOMIC_GROUP]:
            return False
    return all(map(is_safe, tree))


@pytest.mark.parametrize(("pattern", "safe"), [("x|(a(?:bc)*+)", False), ("a*+(?>bc)*+", True)])
def test_the_check_itself(pattern, safe):
    assert is_safe(_parser.parse(pattern)) == safe


def test_a_possessive_group_is_atomic():
    patterns = [*patterns_of_readers()]
    assert len(patterns) > 10
    assert [each for each in patterns if not is_safe(_parser.parse(each))] == []
