import json
import subprocess
import sys
from dataclasses import asdict

import numpy as np
import pytest

from tmjax.errors import InputError
from tmjax.margins import gev
from tmjax.margins.options import MarginOptions


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"margins": "gumbel"}, "one of gev, rank, frechet"),
        ({"threshold": 95}, "between 0 and 1"),
        ({"threshold": float("nan")}, "between 0 and 1"),
        ({"decluster": 2}, "Add `threshold="),
        ({"decluster": True, "threshold": 0.9}, "whole number"),
        ({"decluster": 1.5, "threshold": 0.9}, "whole number"),
        ({"detrend": "no"}, "True or False"),
        ({"location": None}, "cannot use"),
        ({"location": "trend,"}, "cannot use"),
        ({"scale": "none,trend"}, "stand alone"),
        ({"location": "trend;season"}, "twice"),
        ({"margins": "frechet", "detrend": True}, "do not apply"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        MarginOptions(**options)


def test_options_survive_json():
    options = MarginOptions(threshold=np.float32(0.5), decluster=np.int64(2), location={"a": ["trend"]})
    assert MarginOptions(**json.loads(json.dumps(asdict(options)))) == options


def test_terms_by_hand(fit_one, monthly):
    def terms(**options):
        table = fit_one(monthly[["flat", "both"]], **options).table()
        return (table["location_terms"] + "|" + table["scale_terms"]).tolist()

    assert terms(location="none") == ["none|none", "none|none"]
    assert terms(location=["season2", "trend"], scale="trend") == ["trend,season2|trend"] * 2
    assert terms(location="flat = trend2, month") == ["trend2,month|none", "trend,season|trend,season"]
    assert terms(location="flat=none; season", scale={"both": "none"}) == ["none|none", "season|none"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x, {"location": "ozone=trend"}, "'ozone', which is not a variable"),
        (lambda x: x, {"scale": "tend"}, "unknown term 'tend'"),
        (lambda x: x[::12], {"location": "season"}, "several dated rows a year"),
        (lambda x: x[x.index.month < 3], {"location": "season2"}, "cannot tell apart"),
        (lambda x: x.assign(flat=1.0), {}, "flat has fewer than two"),
        (lambda x: x.assign(flat=np.nan), {"margins": "frechet"}, "flat has fewer than two"),
        (lambda x: x.fillna(np.inf), {}, "infinite"),
        (lambda x: x - 10, {"margins": "frechet"}, "0 or less"),
    ],
)
def test_data_that_cannot_take_the_options(fit_one, monthly, change, options, message):
    with pytest.raises(InputError, match=message):
        fit_one(change(monthly), **options)


def test_ranks_compile_nothing(fit_one, monthly, monkeypatch):
    monkeypatch.setattr(gev, "_Batch", lambda *_: pytest.fail("ran JAX"))
    assert fit_one(monthly, margins="rank", detrend=True, threshold=0.8).laws == ["rank"] * 5


def test_options_import_nothing_heavy():
    code = "import sys, tmjax.margins.options; sys.exit('jax' in sys.modules or 'pandas' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
