"""report.html, its sentences, and the commands that write it."""

import base64
import io
import json
import re
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import pytest
from rich.console import Console

import tmjax
from tests.report.made_up import AWKWARD, made_up_fit
from tmjax import cli
from tmjax.base.wording import with_flags
from tmjax.commands.output import deliver
from tmjax.report import page, panels, sentences
from tmjax.report.figures import structure
from tmjax.report.terminal import print_summary


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.text.split())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data * (self.lasttag != "style")

    def figure_text(self):
        assert all(link.startswith("data:image/svg+xml;base64,") for link in self.links)
        pictures = (ElementTree.fromstring(base64.b64decode(link.partition(",")[2])) for link in self.links)
        return [" ".join(node.text or "" for node in svg.findall(".//{*}text")) for svg in pictures]


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(panels, "fit_panels", lambda fit: [])
    monkeypatch.setattr(panels, "sites_panels", lambda fits: [])


@pytest.fixture
def command(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            cli.main(list(map(str, arguments)))
        return stop.value.code, "".join(capsys.readouterr())

    return run


def test_out_writes_a_whole_page_in_which_names_stay_text(fit, tmp_path, capsys):
    deliver(fit, tmp_path, as_json=True)
    assert json.loads(capsys.readouterr().out)["variables"] == AWKWARD
    report = Page(tmp_path / "report.html")
    parts = "<script> and [bold] go extreme together.", "Figures", "Data and settings", "seed0"
    places = [report.text.index(part) for part in parts]
    assert places == sorted(places)
    assert not report.tags & {"script", "link", "iframe"}
    figures = report.figure_text()
    assert len(figures) == 11
    assert sum(all(name in text for name in AWKWARD) for text in figures) == 7


def test_the_page_of_many_sites(fits, tmp_path):
    assert page.write_report(fits, tmp_path / "sites.html") == []
    report = Page(tmp_path / "sites.html")
    assert "CO and NO go extreme together at 2 of the 3 sites" in report.text
    assert "1. <b>North</b>" in report.text and "b" not in report.tags
    assert "for want of coordinates: Lost" in report.text
    assert len(report.figure_text()) == 3


def test_a_figure_that_fails_is_reported_and_costs_nothing_else(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(structure, "coclustering", lambda *_: 1 / 0)
    short = made_up_fit({(0, 0, 2, 3): 1}, chains=1, draws=3, margins="rank")
    deliver(short, tmp_path, as_json=True)
    failure = "“Who shares a cluster” could not be drawn (ZeroDivisionError"
    report = Page(tmp_path / "report.html")
    assert failure in capsys.readouterr().err and report.text.index(failure) < report.text.index("Figures")
    assert report.text.count("could not be drawn") == 2
    assert report.text.count("Not drawn.") == 3 and len(report.links) == 7
    assert "Not converged: V1 and V2" in report.text


def test_a_page_that_fails_leaves_the_fit_and_no_older_page(fit, tmp_path, monkeypatch, capsys):
    (tmp_path / "report.html").write_text("of an earlier run")
    monkeypatch.setattr(page, "write_report", lambda *_: 1 / 0)
    deliver(fit, tmp_path, as_json=False)
    assert "The fit is saved, but report.html could not be written" in capsys.readouterr().err
    assert tmjax.load(tmp_path).variables == AWKWARD and not (tmp_path / "report.html").exists()


def test_a_poor_fit_is_among_the_warnings(tmp_path, no_figures):
    independent = 1 / np.random.default_rng(0).exponential(size=(100, 3))
    fit = made_up_fit({(0, 0, 2): 1}, alpha0=1, z=independent)
    page.write_report(fit, tmp_path / "a.html")
    (warning,) = fit.to_dict()["warnings"]
    assert (
        warning.startswith("No two-level tree fits") and with_flags(warning) in Page(tmp_path / "a.html").text
    )


def test_the_command_replaces_only_its_own_page_unasked(fit, tmp_path, command, no_figures):
    fit.save(tmp_path / "fit.nc")
    assert command("report", tmp_path)[0] == command("report", tmp_path)[0] == 0
    (tmp_path / "report.html").write_text("my notes")
    for flags in ([], ["--out", tmp_path / "report.html"]):
        status, said = command("report", tmp_path, *flags)
        assert status == 2 and "--overwrite" in said
    assert command("report", tmp_path, "--out", tmp_path / "fit.nc", "--overwrite")[0] == 2
    assert command("report", tmp_path, "--site", "East")[0] == command("report", tmp_path / "none")[0] == 2
    assert (tmp_path / "report.html").read_text() == "my notes"
    assert command("report", tmp_path / "fit.nc", "--overwrite")[0] == 0
    assert "go extreme together" in Page(tmp_path / "report.html").text


def test_a_tilde_in_the_fit_s_path_spares_other_pages(fit, tmp_path, command, no_figures, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    fit.save(tmp_path / "run" / "fit.nc")
    (tmp_path / "run" / "report.html").write_text("mine")
    for saved in ("~/run/fit.nc", "~/run"):
        status, printed = command("report", saved)
        assert status == 2 and "exists" in printed
    assert (tmp_path / "run" / "report.html").read_text() == "mine"


def test_the_command_reports_one_site_of_many(fits, tmp_path, command, no_figures):
    tmjax.Fits({site: fits[site] for site in ("East", "<b>North</b>")}).save(tmp_path / "fit.nc")
    assert command("report", tmp_path, "--site", "<b>North</b>")[0] == 0
    assert "<b>North</b>: 100 maxima of 3 variables" in Page(tmp_path / "report-2-b-North-b.html").text
    status, said = command("report", tmp_path, "--site", "West")
    assert status == 2 and "Choose from: East" in said


def test_the_sentences_give_the_numbers(fit):
    answer, first = sentences.answer(fit), np.mean(fit.sample.tree[..., 3] == 3)
    assert f"probability {first:.0%}; the next has {1 - first:.0%}" in answer.certainty
    cluster, alone, between = answer.details
    # 2 - 2^α is 64.4% to 71.6% for α = 0.4 ± 1.96 × 0.02, and 25.9% at 0.8.
    assert "probability over 99%" in cluster and re.search(r"68% \(95% interval 6[45]–7[12]%\)", cluster)
    assert alone == "$x_1$ and =A1 belong to no cluster."
    assert "independent with probability under 1%" in between and "is 26%" in between


@pytest.mark.parametrize(
    ("trees", "alpha0", "headline"),
    [
        ({(0, 1): 1}, 1, "V1 and V2 show little sign of going extreme together."),
        ({(0, 1): 1}, 0.99, "V1 and V2 probably go extreme together."),
        ({(0, 1, 2): 1}, 0.5, "V1, V2 and V3 go extreme together, and no group of them more than the rest."),
        (
            {(0, 0, 2): 0.45, (0, 1, 1): 0.3, (0, 1, 0): 0.25},
            0.8,
            "Uncertain, but most probably: V1 and V2 go",
        ),
    ],
)
def test_the_headline_claims_no_more_than_the_posterior(trees, alpha0, headline):
    assert sentences.answer(made_up_fit(trees, alpha0=alpha0, draws=2000)).headline.startswith(headline)


@pytest.mark.parametrize(
    ("trees", "within", "headline"),
    [
        ({(0, 0, 2, 2): 1}, [0.9, 0.9, 0.4, 0.4], "V3 and V4 go extreme together."),
        ({(0, 0, 2, 2): 0.7, (0, 1, 2, 2): 0.3}, 0.4, "V3 and V4 go extreme together."),
        (
            {(0, 0, 2, 3): 0.7, (0, 1, 2, 3): 0.3},
            0.9,
            "V1 and V2 probably go extreme together, but only weakly.",
        ),
    ],
)
def test_the_headline_leads_with_what_is_sure_and_strong(trees, within, headline):
    assert sentences.answer(made_up_fit(trees, alpha0=1, within=within, draws=2000)).headline == headline


def test_a_pair_inside_a_larger_cluster_counts_as_together():
    sites = {"a": made_up_fit({(0, 0, 2, 3): 1}), "b": made_up_fit({(0, 0, 0, 3): 1})}
    assert sentences.common_clusters(sites) == [(["V1", "V2"], 2), (["V1", "V2", "V3"], 1)]


def test_two_variables_have_one_alpha_in_the_note_and_the_table():
    fit = made_up_fit({(0, 1): 1})
    fit.sample.forest.root_alpha[:] = np.random.default_rng(0).beta(2, 6, fit.sample.alpha0.shape)
    row = fit.summary().iloc[0]
    assert f"{row['median']:.2f}" != f"{row['mean']:.2f}"
    assert any(f"α = {row['median']:.2f}" in note for note in fit.notes)


def test_stuck_chains_get_one_story_and_no_bound_on_r_hat():
    fit = made_up_fit({(0, 0, 2): 1})
    fit.sample.log_likelihood[:] = np.arange(4)[:, None]
    console = Console(file=io.StringIO(), width=200)
    print_summary(fit.to_dict(), console)
    printed = console.file.getvalue()
    assert "some chains are stuck" in printed and "stuck at its own value of log-likelihood" in printed
    assert "R-hat" not in printed
