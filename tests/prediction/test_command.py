import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import tmjax
from tests.prediction.known import PAIRS, exact, frechet, known_fit, law
from tests.report.made_up import AWKWARD, made_up_fit
from tmjax.cli import main

FIXED = "--no-margin-uncertainty"


def complete(fit):
    """With the record of a run, which a saved fit has."""
    template = made_up_fit({(0, 0, 2, 2): 1}, draws=20)
    return tmjax.Fit(fit.sample, fit.record, fit.margins, template.settings, template.run)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    fit = complete(known_fit([PAIRS] * 8, location_se=1, per_degree=0.5, minima=("D",)))
    fit.record = replace(fit.record, units={"C": "ppm, daily maximum of 1-hour values"})
    fit.save(folder / "fit.nc")
    awkward = made_up_fit({(0, 0, 2, 2): 1}, AWKWARD, draws=5)
    tmjax.Fits({"[red]north": awkward, "south": awkward}).save(folder / "sites.nc")
    return folder


@pytest.fixture
def run(capsys):
    def command(*arguments, status=0):
        with pytest.raises(SystemExit) as stop:
            main(["predict", *map(str, arguments)])
        output = capsys.readouterr()
        assert stop.value.code == status, output.err
        return output.err if status else json.loads(output.out) if "--json" in arguments else output.out

    return command


def test_a_conditional_probability(run, saved):
    flags = "--exceeds", "A=90,C=12", "--how", "any", "--given", "B=30", "--covariates", "heat=20"
    found, known = run(saved, *flags, FIXED, "--json"), frechet({"B": 30})
    truth = exact(PAIRS, known, frechet({"A": 80, "C": 12})) / exact(PAIRS, known)
    assert found["rows"][0]["probability"] == pytest.approx(truth)
    assert found["baseline"]["covariates"] == {"heat": 20}
    assert any("not converged" in warning for warning in found["warnings"])
    assert [caution["text"] for caution in found["cautions"]] == found["warnings"]
    assert found["cautions"][0]["kind"] == "not_converged"
    printed = run(saved, "--exceeds", "A=90,D=-120", "--given", "B=30")
    assert "A > 90 and D < -120, given B > 30" in printed
    assert "Per month, at the baseline 2010-12, heat = 119." in printed


def test_return_levels_of_every_variable_by_default(run, saved, tmp_path):
    run(saved, FIXED, "--periods", "10,100", "--out", tmp_path / "levels.csv")
    table = pd.read_csv(tmp_path / "levels.csv")
    assert table.of.tolist() == list("AABBCCDD")
    np.testing.assert_allclose(table.level[2:4], law("B").isf([0.1, 0.01]))
    assert "--overwrite" in run(saved, "--out", tmp_path / "levels.csv", status=2)
    (row,) = run(saved, "--columns", "B", "--periods", 10, "--margin-uncertainty", "--json")["rows"]
    assert row["upper"] - row["lower"] == pytest.approx(2 * 1.96, abs=0.7)


def test_the_largest_aqi(run, saved):
    flags = "--aqi", "A=NO2:ppb:1h,B=PM2.5:ug/m3:24h", "--aqi-table", "2024", "--covariates", "heat=0"
    (row,) = run(saved, *flags, FIXED, "--combine", "max", "--probabilities", 0.9, "--json")["rows"]

    def probability_above(index):
        grid = np.arange(2000) / 10
        first = {
            name: grid[np.argmax(tmjax.aqi(grid, *what, units=units, averaging=hours, table="2024") > index)]
            for name, units, hours, *what in (("A", "ppb", "1h", "NO2"), ("B", "ug/m3", "24h", "PM2.5"))
        }
        return exact(PAIRS, frechet({}), frechet(first))

    assert probability_above(row["level"]) < 0.102
    assert probability_above(row["level"] - 1) > 0.098


def test_combined_minima_have_low_levels(run, saved):
    flags = "--columns", "D", "--periods", 50, "--json"
    exactly, combined = (run(saved, *flags, *more)["rows"][0] for more in ([], ["--combine", "min"]))
    assert combined["level"] == pytest.approx(exactly["level"], rel=0.01)


def test_sites_at_different_baselines_are_told_apart(run, tmp_path):
    early, late = (complete(known_fit([PAIRS] * 8, slope=1)) for _ in range(2))
    early.margins.z.iloc[-3:] = np.nan
    tmjax.Fits({"early": early, "late": late}).save(tmp_path / "fit.nc")
    run(tmp_path, "--exceeds", "A=50", "--out", tmp_path / "probability.csv")
    assert pd.read_csv(tmp_path / "probability.csv")["baseline date"].nunique() == 2


def test_a_tilde_is_the_home_folder(run, saved, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    tmjax.load(saved).save("~/a.nc")
    run("~/a.nc", "--size", 3, "--out=~/a.csv")
    assert "exists" in run("~/a.nc", "--size", 3, "--out=~/a.csv", status=2)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.csv", "a.nc"]


def test_sites_and_awkward_names(run, saved, tmp_path):
    printed = run(saved / "sites.nc", "--size", 30, "--out", tmp_path / "draws.csv")
    assert all(name in printed for name in [*AWKWARD, "[red]north"])
    table = pd.read_csv(tmp_path / "draws.csv")
    assert (list(table), len(table)) == (["site", *AWKWARD[:3], "'=A1"], 60)
    found = run(saved / "sites.nc", "--sites", "south", "--exceeds", "=A1=10", "--json")["sites"]
    assert list(found) == ["south"]
    assert found["south"]["rows"][0]["probability"] == pytest.approx(1 - np.exp(-0.1))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--exceeds", "A"], "as in A=1,B=2"),
        (["--exceeds", "A=1,A=2"], "each variable once"),
        (["--exceeds", "A=1,5"], "as in A=1,B=2"),
        (["--exceeds", "A=high"], "a number"),
        (["--exceeds", "E=1"], "no variable 'E'"),
        (["--exceeds", "A=1", "--size", 3], "does not go with"),
        (["--given", "A=1"], "needs --exceeds"),
        (["--combine", "median"], "min, mean, max, sum"),
        (["--aqi", "A=NO2:ppb:1h"], "--aqi-table"),
        (["--aqi", "A=NO2", "--aqi-table", 2024], "pollutant:units:averaging"),
        (["--aqi", "A=O3:ppb:1h", "--aqi-table", 2024], "only at high values"),
        (["--aqi", "C=CO:ppm:8h", "--aqi-table", 2024], "fitted in ppm, daily maximum of 1-hour"),
        (["--sites", "north"], "one site"),
        (["--at", "A=1"], "needs --size"),
        (["--years", 3, "--exceeds", "A=1"], "does not go with --years"),
        (["--isoline", "A,B", "--figure", "a.gif"], "ends in .png or"),
        (["--size", 3, "--per", "year"], "make an event set, with --years"),
        (["--out", "."], "is a folder"),
        (["--out", "fit.nc", "--overwrite"], "ends in .csv"),
        (["--combine", "sum", "--columns", "A,D"], "D was fitted by its minima"),
        (["--size", 10**13], "do not fit in memory"),
    ],
)
def test_bad_flags(run, saved, flags, message):
    assert message in run(saved, *flags, status=2)


@pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
def test_each_question_has_its_flags(run, saved, tmp_path):
    fit, shared = tmjax.load(saved), ("--per", "year", "--covariates", "heat=0", FIXED)
    asked = {"per": "year", "covariates": {"heat": 0}, "margin_uncertainty": False}

    def table(*flags):
        return pd.DataFrame(run(saved, *flags, *shared, "--json")["rows"])

    found = table("--periods", "A=50,B=50,C=50", "--at-least", 2, "--below", "D=-150")
    wanted = fit.exceedance(periods=dict.fromkeys("ABC", 50), at_least=2, below={"D": -150}, **asked)
    assert (found.probability[0], found["median"][0]) == (wanted.probability, wanted["median"])
    found = table("--exceeds", "A=90", "--exceeds", "A=120", "--periods", "B=10")
    assert found.equals(fit.exceedance({"A": [90, 120]}, periods={"B": 10}, **asked))
    found = table("--size", 5, "--given-periods", "A=100", "--at", "B=60", "--lower-bound", "C=0")
    condition = {"given": tmjax.Event(periods={"A": 100}), "at": {"B": 60}, "lower_bound": {"C": 0}}
    assert found.equals(fit.predict(5, **condition, **asked))
    assert table("--years", 3, "--draw", 7).to_dict() == fit.event_set(3, draw=7, **asked).to_dict()
    assert "A row has each variable's extreme in one month." in run(saved, "--years", 3)
    flags = "--isoline", "A,B", "--period", 50, "--how", "or", "--figure", tmp_path / "a.png"
    assert table(*flags).equals(fit.isoline(["A", "B"], 50, how="or", **asked))
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert "The most likely design point is A = " in run(saved, *flags, *shared, "--overwrite")
