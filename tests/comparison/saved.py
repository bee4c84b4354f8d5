"""Small saved fits of every format and likelihood, whose total log-likelihoods are the samplers' own."""

import tmjax
from tests.support import ROOT

SAVED = {
    "format 1": "format_1/fit.nc",
    "format 1, censored": "format_1/storms.nc",
    "format 2": "format_2/fit.nc",
    "two": "format_3/two.nc",
    "any": "format_3/any.nc",
    "timed": "format_3/timed.nc",
}


def path_of(name):
    return ROOT / "tests" / "reference" / SAVED[name]


def saved(name):
    return tmjax.load(path_of(name))
