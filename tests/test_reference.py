"""Every public name has a full docstring, its example runs, and the reference page says what they say."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest

REFERENCE = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "make" / "reference.py"))
PUBLIC = REFERENCE["public_objects"]()
# The client's examples need a server, and are run beside its other tests.
OFFLINE = [
    name for name, own in PUBLIC.items() if own.__module__.startswith(("model_core", "dnetreg._local"))
]


def test_the_reference_page_is_current():
    assert REFERENCE["PAGE"].read_text(encoding="utf-8") == REFERENCE["page"](), "run docs/make/reference.py"


@pytest.mark.parametrize("name", [name for name, own in PUBLIC.items() if REFERENCE["parameters_of"](own)])
def test_every_parameter_is_described(name):
    heads = re.findall(r"^([\w*, ]+?)(?: : .*)?$", inspect.getdoc(PUBLIC[name]), re.MULTILINE)
    described = {word.strip("* ") for head in heads for word in head.split(",")}
    assert {parameter.name for parameter in REFERENCE["parameters_of"](PUBLIC[name])} <= described


@pytest.mark.filterwarnings("ignore::model_core.errors.FitWarning", "ignore::dnetreg.DNetRegWarning")
@pytest.mark.parametrize("name", OFFLINE)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(test)
    assert attempted
    assert not failed
