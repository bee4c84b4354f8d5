"""A message names an option by its flag in the command and the report, and by its keyword in Python."""

import dataclasses
import html
import json
import re
import shlex

import pandas as pd
import pytest

import tmjax
from tests.report.made_up import made_up_fit
from tests.support import ROOT, reference
from tmjax.base.wording import flag, with_flags
from tmjax.mcmc.run.choice import choose_placement
from tmjax.report import panels

Z = pd.DataFrame(reference("exact_posterior")[1]["z"], columns=list("abcde"))
QUICK = {"margins": "frechet", "sampler": "paper", "warmup": 20, "draws": 20, "chains": 1, "decimal": "."}
# A note of the reader, a warning that is saved with the data, a warning of the run, and the run's reason.
KEYWORDS = "`date_column=` chooses", "`coverage=` has no effect", "Use `chains=4`.", "`engine='batched'`"
FLAGS = "--date-column chooses", "--coverage has no effect", "Use --chains 4.", "--engine batched"


@pytest.fixture
def table(tmp_path, monkeypatch):
    """A file with two columns of dates, on a machine where the choice of the engine has a reason."""

    def choose(*arguments, **options):
        return choose_placement(*arguments, **options)._replace(why=f"Or use {flag('engine', 'batched')}.")

    monkeypatch.setattr("tmjax.mcmc.datasets.choose_placement", choose)
    dates = pd.date_range("1980", periods=len(Z), freq="YS")
    Z.assign(date=dates, datetime=dates + pd.Timedelta(days=1)).to_csv(tmp_path / "z.csv", index=False)
    return tmp_path / "z.csv"


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(panels, "fit_panels", lambda fit: [])


def page_text(path):
    return html.unescape(re.sub(r"(?s)<style.*</style>|<[^>]*>", "", path.read_text(encoding="utf-8")))


def assert_flags_alone(text, flags=FLAGS):
    assert [words for words in flags if words not in text] == []
    assert re.findall(r"`|[( ][a-z_]+=", text) == []


def assert_keywords_alone(text, keywords=KEYWORDS):
    assert [words for words in keywords if words not in text] == []
    assert re.findall(r"--[a-z]", text) == []


def test_a_fit_from_python_has_keywords_and_its_report_has_flags(table, command, capsys, no_figures):
    with pytest.warns(tmjax.TmjaxWarning) as raised:
        fit = tmjax.fit(table, **QUICK, coverage=0.5, progress=True)
    assert_keywords_alone(capsys.readouterr().err, KEYWORDS[3:])
    assert_keywords_alone(" ".join(str(one.message) for one in raised), KEYWORDS[1:3])
    assert_keywords_alone(html.unescape(fit._repr_html_()), KEYWORDS[1:3])
    assert_keywords_alone(json.dumps(fit.to_dict()))
    fit.save(table.with_name("fit.nc"))
    assert command("report", table.parent)[0] == 0
    assert_flags_alone(page_text(table.with_name("report.html")))


def test_a_fit_from_the_command_has_flags_and_is_loaded_with_keywords(table, command, tmp_path, no_figures):
    options = [f"--{name}={value}" for name, value in (QUICK | {"coverage": 0.5}).items()]
    status, out, err = command("fit", table, *options, "--out", tmp_path / "run")
    assert status == 0
    assert_flags_alone(out + err)
    assert_flags_alone((tmp_path / "run" / "summary.json").read_text())
    assert_keywords_alone(json.dumps(tmjax.load(tmp_path / "run").to_dict()))
    for as_json in ([], ["--json"]):
        assert_flags_alone(command("inspect", table, "--coverage", 0.5, *as_json)[1], FLAGS[:2])
        _, out, err = command("predict", tmp_path / "run", "--size", 2, *as_json)
        assert_flags_alone(out if as_json else err, FLAGS[1:3])


def test_the_json_and_the_report_of_many_sites_have_flags(command, tmp_path, monkeypatch):
    monkeypatch.setattr(panels, "sites_panels", lambda fits: [])
    tmjax.Fits({"notes": made_up_fit({(0, 1): 1}, chains=1)}).save(tmp_path / "fit.nc")
    assert_flags_alone(command("predict", tmp_path, "--size", 2, "--json")[1], FLAGS[2:3])
    command("report", tmp_path)
    assert_flags_alone(page_text(tmp_path / "report.html"), FLAGS[2:3])


def test_a_figure_that_does_not_apply_gives_its_remedy_as_a_flag():
    fit = made_up_fit({(0, 1): 1}, margins="rank")
    assert_flags_alone(
        panels.render("", "", lambda figure: tmjax.plot.qq(fit, figure)).absent, ["--margins gev"]
    )


def test_an_error_inside_another_names_its_option_once(command, tmp_path):
    (tmp_path / "a.csv").write_text("a,b\n" + "1.5,2.5\n" * 30 + "not done,3\n")
    with pytest.raises(tmjax.InputError, match=r"^a\.csv: ") as raised:
        tmjax.fit(tmp_path / "a.csv")
    assert_keywords_alone(str(raised.value), ["`missing='not done'`"])
    assert_flags_alone(command("fit", tmp_path / "a.csv")[2], ["--missing 'not done'"])


@pytest.mark.parametrize(
    ("file", "keywords", "flags"),
    [
        ("format_1/fit.nc", ["`margins='rank'`"], ["--margins rank"]),
        ("format_1/storms.nc", ["`decluster=`", "`location='season'`"], ["--decluster", "--location season"]),
    ],
)
def test_the_first_format_names_each_option_once(command, tmp_path, no_figures, file, keywords, flags):
    path = ROOT / "tests" / "reference" / file
    assert_keywords_alone(" ".join(tmjax.load(path).warnings), keywords)
    command("report", path, "--out", tmp_path / "page.html")
    assert_flags_alone(page_text(tmp_path / "page.html"), flags)


@pytest.mark.parametrize("version", [2, 3])
def test_saved_messages_with_both_names_are_reworded_but_a_columns_name_is_not(
    command, tmp_path, no_figures, version
):
    name = "--x (x=)"
    old = f"For {name}, set --location (location=) and --missing 'not done' (missing='not done')."
    fit, said = made_up_fit({(0, 1): 1}, [name, "b"]), {"cautions": (tmjax.Caution("other", old),)}
    fit.record = dataclasses.replace(fit.record, **said, notes=(old,))
    fit.margins = dataclasses.replace(fit.margins, **said, notes=(old,))
    fit.run["why"] = old
    tree = fit.to_datatree()
    tree.attrs["tmjax_format_version"] = version
    tree.to_netcdf(tmp_path / "fit.nc", engine="h5netcdf")

    opened = tmjax.load(tmp_path)
    messages = [*opened.warnings, *opened.notes[:2], opened.run["why"]]
    assert messages == [f"For {name}, set `location=` and `missing='not done'`."] * 5
    assert opened.variables == [name, "b"]
    command("report", tmp_path)
    shown = f"For {name}, set --location and --missing 'not done'."
    assert page_text(tmp_path / "report.html").count(shown) == 5


@pytest.mark.parametrize("value", ["O'Hare", "a \"b\" 'c'", "`by=`", "x\\y\n", "é=1,-9", ".", "", 0, 1e-05])
def test_a_shell_reads_a_flags_value_as_it_was_given(value):
    assert shlex.split(with_flags(f"Give {flag('not_missing', value)} then")) == [
        *("Give", "--not-missing", str(value), "then")
    ]


def test_switches_and_values_by_name_are_written_as_the_command_takes_them():
    assert with_flags(flag("detrend", True)) == "--detrend"
    assert with_flags(flag("margin_uncertainty", False)) == "--no-margin-uncertainty"
    assert with_flags(flag("covariates", {"heat": 1.5})) == "--covariates heat=1.5"


def test_text_that_names_no_option_is_left_alone():
    text = r"Columns scale=2, by='site', `PM2.5`, `a=b`, `a='\x'` and --x (x=); run `tmjax report a`."
    assert with_flags(text) == text


def test_every_option_that_a_message_names_is_a_flag_of_some_command(command):
    helps = "".join(command(name, "--help")[1] for name in ("fit", "predict", "compare"))
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "tmjax").rglob("*.py"))
    calls = re.findall(r"""\bflag\(["'](\w+)["'](?:, in_python=["']([\w.=()]+))?""", source)
    named = {with_flags(flag(name, in_python=other or None)) for name, other in calls}
    assert {"--tally", "--exceeds", "--max-clusters"} <= named <= set(re.findall(r"--[a-z-]+", helps))
