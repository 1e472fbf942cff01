import doctest
import inspect
import re

import jax
import pytest

import cpmbc_jax as cp
from cpmbc_jax._data.options import Options
from cpmbc_jax._docstrings import FIT_OPTIONS


def is_ours(value):
    return (getattr(value, "__module__", "") or "").startswith("cpmbc_jax")


def public():
    """Each public function and class, and each method and property of those classes."""
    for name in cp.plots.__all__:
        yield f"plots.{name}", getattr(cp.plots, name)
    for name in cp.__all__:
        if callable(value := getattr(cp, name)):
            yield name, value
        for member in dir(value) if inspect.isclass(value) else ():
            found = getattr(value, member, None)
            inner = getattr(found, "fget", getattr(found, "func", found))
            if not member.startswith("_") and inspect.isroutine(inner) and is_ours(inner):
                yield f"{name}.{member}", found


PUBLIC = dict(public())
WITH_EXAMPLES = [name for name, value in PUBLIC.items() if ">>>" in (value.__doc__ or "")]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_describes_its_arguments_and_its_result(name):
    value = PUBLIC[name]
    text = inspect.getdoc(value)
    assert text
    if not callable(value) or value in (cp.Status, cp.FitWarning):
        return
    signature = inspect.signature(value)
    described = {*re.findall(r"^    \*{0,2}(\w+): ", text, re.MULTILINE), "self"}
    assert {one for one in signature.parameters if not one.startswith("_")} <= described
    assert inspect.isclass(value) or signature.return_annotation is None or "Returns:" in text


def test_the_shared_options_appear_wherever_they_are_taken():
    assert FIT_OPTIONS.keys() == inspect.signature(Options).parameters.keys()
    for task in (cp.fit, cp.sweep, cp.select, cp.cluster, cp.fit_many, cp.ConstrainedMixture):
        assert FIT_OPTIONS["missing"] in " ".join(task.__doc__.split())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cpmbc_jax.FitWarning")
@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_the_example_prints_what_it_shows(name):
    example = doctest.DocTestParser().get_doctest(
        PUBLIC[name].__doc__, {"cp": cp, "jax": jax}, name, None, 0
    )
    assert doctest.DocTestRunner().run(example) == (0, len(example.examples))
