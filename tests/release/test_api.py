"""Programs written against the release keep working."""

from dataclasses import make_dataclass

import click
import pytest

from tests.release import api
from tests.release.inputs import RELEASES


def test_every_released_name_signature_and_flag_is_kept():
    current = api.describe()
    for release in RELEASES:
        pinned = api.read_pinned(release)
        assert {"mx.solve", "mx.MSDACV.cv_mean_", "msdacvx fit --penalty choices"} <= pinned.keys()
        assert api.breaks(pinned, current) == [], release


def broken(old, new):
    return bool(api.breaks(api.describe_name("x", old), api.describe_name("x", new)))


FUNCTIONS = {
    "the same": (lambda a, b=1, *, c=2, d=3: 0, False),
    "new option": (lambda a, b=1, *, e=0, c=2, d=3: 0, False),
    "keywords reordered": (lambda a, b=1, *, d=3, c=2: 0, False),
    "new default": (lambda a=0, b=1, *, c=2, d=3: 0, False),
    "removed": (lambda a, b=1, *, c=2: 0, True),
    "renamed": (lambda z, b=1, *, c=2, d=3: 0, True),
    "keyword renamed": (lambda a, b=1, *, c=2, z=3: 0, True),
    "reordered": (lambda b=1, a=0, *, c=2, d=3: 0, True),
    "inserted": (lambda a, e=0, b=1, *, c=2, d=3: 0, True),
    "default changed": (lambda a, b=1, *, c=5, d=3: 0, True),
    "default removed": (lambda a, b, *, c=2, d=3: 0, True),
    "now keyword-only": (lambda a, *, b=1, c=2, d=3: 0, True),
    "now positional-only": (lambda a, /, b=1, *, c=2, d=3: 0, True),
    "new requirement": (lambda a, b=1, *, c=2, d=3, e: 0, True),
    "not callable": (3, True),
}


@pytest.mark.parametrize("change", FUNCTIONS)
def test_changes_to_a_function(change):
    new, refused = FUNCTIONS[change]
    assert broken(FUNCTIONS["the same"][0], new) == refused


def record(fields=("a", "b"), **members):
    return make_dataclass("Record", fields, namespace={"size": property(len)} | members)


def test_changes_to_a_class():
    old = record(run=lambda self, n=1: 0)
    assert not broken(old, record(("a", "b", ("c", int, 0)), run=old.run, more=old.run))
    assert broken(old, record())
    assert broken(old, record(("b", "a"), run=old.run))
    assert broken(old, record(("a",), run=old.run))
    assert broken(old, record(run=lambda self, n=2: 0))
    assert broken(old, record(run=old.run, size=lambda self: 0))
    assert broken(type("Error", (ValueError,), {}), type("Error", (RuntimeError,), {}))


def test_a_lost_attribute_of_an_instance_is_refused():
    fitted, bare = record()(1, 2), record()(1, 2)
    fitted.lam_ = 1.0
    more, fewer = api.describe_members("x", fitted), api.describe_members("x", bare)
    assert api.breaks(more, fewer) == ["x.lam_ was attribute, and is gone"]
    assert api.breaks(fewer, more) == []


def command(arguments=("model", "data"), flag="--rule", choices="ab", default="a", more=()):
    option = click.Option([flag], type=click.Choice(list(choices)), default=default)
    parameters = [*(click.Argument([name]) for name in arguments), option, *more]
    return api.describe_command("x", click.Command("x", params=parameters))


def test_changes_to_a_command():
    assert not api.breaks(command(), command(choices="cab", more=[click.Option(["--new"])]))
    for changed in (
        command(arguments=("data", "model")),
        command(arguments=("model", "data", "third")),
        command(flag="--choice"),
        command(choices="a"),
        command(default="b"),
        command(more=[click.Option(["--new"], required=True)]),
        {},
    ):
        assert api.breaks(command(), changed)
