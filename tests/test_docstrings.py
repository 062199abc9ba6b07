"""Every public name documents itself, with an example that runs."""

import doctest
import inspect

import matplotlib
import pytest
from numpydoc.docscrape import NumpyDocString

import bids_dhlmm
import nipype_interfaces
from bids_dhlmm import plotting

PUBLIC = [
    getattr(module, name)
    for module in (bids_dhlmm, plotting, nipype_interfaces)
    for name in module.__all__
    if callable(getattr(module, name))
]


@pytest.mark.parametrize("thing", PUBLIC, ids=lambda thing: thing.__name__)
@pytest.mark.filterwarnings("ignore")
def test_parameters_are_documented_and_the_example_runs(thing, no_figures):
    matplotlib.use("agg")
    sections = NumpyDocString(inspect.getdoc(thing))
    documented = {
        name.strip() for parameter in sections["Parameters"] for name in parameter.name.split(",")
    }
    spec = getattr(thing, "input_spec", None)
    assert documented == set(dict(spec().items()) if spec else inspect.signature(thing).parameters)
    example = doctest.DocTestParser().get_doctest(thing.__doc__, {}, thing.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed
    if pyplot := getattr(matplotlib, "pyplot", None):
        pyplot.close("all")
