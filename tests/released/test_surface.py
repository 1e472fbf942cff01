"""Programs written against a release keep working: names may be added, and none removed."""

import inspect
import json
from pathlib import Path

import pytest
from oracles import quietly
from released import record

RELEASES = [json.loads(path.read_text()) for path in Path(__file__).parent.glob("*/surface.json")]
POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY.name, inspect.Parameter.POSITIONAL_OR_KEYWORD.name)


def pinned(part):
    assert RELEASES
    return [entry for release in RELEASES for entry in release[part].items()]


def accepts_every_call(now, then):
    """Whether a function with the parameters `now` takes whatever one with `then` took."""
    by_place = [[name for name, kind, _ in found if kind in POSITIONAL] for found in (now, then)]
    needed = [{name for name, _, required in found if required} for found in (now, then)]
    kinds = {name: kind for name, kind, _ in now}
    return (
        by_place[0][: len(by_place[1])] == by_place[1]
        and needed[0] <= needed[1]
        and all(kinds.get(name) in (kind, "POSITIONAL_OR_KEYWORD") for name, kind, _ in then)
    )


@pytest.mark.parametrize(
    ("changed", "passes"),
    [
        (lambda a, b=5, c=1, *, d=1, e=1: 0, True),
        (lambda a, b=1: 0, False),
        (lambda a, b, *, d=1: 0, False),
        (lambda a, c=1, b=1, *, d=1: 0, False),
        (lambda a, *, b=1, d=1: 0, False),
        (lambda a, b=1, *, d=1, e: 0, False),
    ],
)
def test_the_comparison_passes_additions_alone(changed, passes):
    then = record.parameters(lambda a, b=1, *, d=1: 0)
    assert accepts_every_call(record.parameters(changed), then) == passes


def test_names_and_signatures():
    now = record.signatures()
    for name, then in pinned("signatures"):
        assert name in now
        assert then is None or accepts_every_call(now[name], then), name


@pytest.mark.slow
def test_result_attributes():
    now = quietly(record.results)
    for name, attributes in pinned("attributes"):
        assert [a for a in attributes if not hasattr(now[name], a)] == [], name
    # Tuples are unpacked, so that even an added field would break a program.
    for name, fields in pinned("fields"):
        assert list(now[name]._fields) == fields


def test_flags():
    now = record.flags()
    for command, then in pinned("flags"):
        for flag, was in then.items():
            choices = now[command][flag]["choices"]
            assert not choices or set(choices) >= set(was["choices"] or [None]), flag
        for flag, found in now[command].items():
            assert not found["required"] or then[flag]["required"], flag


@pytest.mark.slow
def test_json_keys():
    now = record.json_keys()
    for command, keys in pinned("json"):
        assert set(keys) - set(now[command]) == set(), command
