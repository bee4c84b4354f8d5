"""Warnings as values: their kinds and variables, from where they arise to a saved fit."""

import numpy as np
import pandas as pd
import pytest

import tmjax
from tests.report.made_up import made_up_fit
from tests.support import reference

DATA = pd.DataFrame(reference("exact_posterior")[1]["z"], columns=list("abcde"))


@pytest.fixture(scope="module")
def fit_and_raised():
    data = DATA.assign(c=DATA.c.where(DATA.index < 15), e=np.sort(DATA.e))
    with pytest.warns(tmjax.TmjaxWarning) as raised:
        fit = tmjax.fit(data, margins="rank", chains=1, draws=5)
    return fit, [one.message for one in raised if one.category is tmjax.TmjaxWarning]


def test_each_warning_has_its_kind_and_variables(fit_and_raised):
    fit, raised = fit_and_raised
    found = {caution.kind: caution.variables for caution in fit.cautions}
    assert (
        found.items()
        >= {"not_converged": (), "one_chain": (), "few_blocks": ("c",), "trend_left": ("e",)}.items()
    )
    assert [(one.kind, str(one), one.variables) for one in raised] == [
        (one.kind, one.text, one.variables) for one in fit.cautions
    ]
    assert fit.warnings == [str(one) for one in raised]
    assert {"kind": "few_blocks", "variables": ["c"], "text": fit.record.warnings[0]} in fit.to_dict()[
        "cautions"
    ]


def test_kinds_survive_saving(fit_and_raised, tmp_path):
    fit, _ = fit_and_raised
    fit.save(tmp_path / "fit.nc")
    assert tmjax.load(tmp_path / "fit.nc").cautions == fit.cautions


def test_a_file_without_kinds_keeps_its_sentences(fit_and_raised, tmp_path):
    fit, _ = fit_and_raised
    tree = fit.to_datatree()
    del tree["constant_data"].attrs["cautions"], tree["margins"].attrs["cautions"]
    tree.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")
    opened = tmjax.load(tmp_path / "fit.nc")
    assert opened.warnings == fit.warnings
    assert {one.kind for one in opened.record.cautions + opened.margins.cautions} == {"other"}


def test_a_misfit_names_the_variables_of_the_pairs_that_are_missed():
    z = made_up_fit({(0, 0, 2, 3): 1}, alpha0=1, within=0.2, rows=300).margins.z.to_numpy()
    (caution,) = made_up_fit({(0, 1, 2, 3): 1}, alpha0=1, z=z).cautions
    assert (caution.kind, caution.variables) == ("misfit", ("V1", "V2"))


def test_sites_keep_the_kind_and_are_named_in_the_sentence():
    fits = tmjax.Fits({"x": made_up_fit({(0, 1): 1}, chains=1), "y": made_up_fit({(0, 1): 1})})
    (caution,) = fits.cautions
    assert (caution.kind, caution.text[:12]) == ("one_chain", "x: One chain")


def test_a_prediction_repeats_the_caution_of_the_chains_and_no_lookalike():
    fit = made_up_fit({(0, 1): 1}, ["not converged", "b"], draws=3)
    with pytest.warns(tmjax.TmjaxWarning) as raised:
        fit.exceedance({"not converged": 2, "b": 2})
    assert [(one.message.kind, str(one.message)) for one in raised] == [("not_converged", fit.warnings[0])]
