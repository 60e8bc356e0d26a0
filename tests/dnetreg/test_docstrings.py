"""The examples in the client's docstrings, run against a real server."""

import doctest
import inspect
import shutil
import warnings

import pytest

import dnetreg
from dnetreg import Client, DNetRegWarning


def documented():
    """Each class that the client and its errors export, and each public method once."""
    classes = [getattr(dnetreg, name) for name in dnetreg.__all__ if name not in dnetreg._LAZY]
    methods = {
        member.__qualname__: member
        for each in classes
        for name, member in inspect.getmembers(each, inspect.isfunction)
        if not name.startswith("_")
    }
    return {each.__name__: each for each in classes} | methods


@pytest.fixture(scope="module")
def names(server, cohort, tmp_path_factory):
    """What the example of `Client` makes, with a comparison and an evaluation."""
    folder = shutil.copytree(cohort, tmp_path_factory.mktemp("examples"), dirs_exist_ok=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.setenv("DNETREG_URL", server.url)
        patch.setenv("DNETREG_API_KEY", server.new_key())
        made = run(Client, {"dnetreg": dnetreg})
        with made["client"] as client:
            with warnings.catch_warnings(action="ignore", category=DNetRegWarning):
                new = client.upload("new/timeseries", "new/participants.tsv", tr=2)
                made["evaluation"] = client.evaluate(made["model"], new)
                made["comparison"] = client.permute(made["dataset"], group="sex", n_permutations=19, rank=1)
            yield made


def run(subject, names):
    test = doctest.DocTestParser().get_doctest(inspect.getdoc(subject), names, subject.__name__, None, 0)
    with warnings.catch_warnings(action="ignore", category=DNetRegWarning):
        failed, attempted = doctest.DocTestRunner(verbose=False).run(test, clear_globs=False)
    assert attempted
    assert not failed
    return test.globs


@pytest.mark.parametrize("name", sorted(documented().keys() - {"Client"}))
def test_the_example_runs(names, name):
    run(documented()[name], names)
