"""What an editor, a type checker, `help` and a notebook show."""

import dataclasses
import doctest
import inspect
import re
import subprocess
import sys
from operator import attrgetter
from typing import get_args

import jax.numpy as jnp
import numpy as np
import pytest
from jaxtyping import TypeCheckError

import tmjax
import tmjax.mcmc
from tests.report.made_up import AWKWARD, made_up_fit
from tests.support import ROOT, reference
from tmjax.api import Options
from tmjax.cautions import Kind
from tmjax.margins.margins import Margins
from tmjax.mcmc import moves
from tmjax.model import likelihood, simulate
from tmjax.settings import PRIOR_OPTIONS, STAGES

Z = np.array(reference("exact_posterior")[1]["z"])
OPTIONS = {field.name for options in (*STAGES, tmjax.Prior) for field in dataclasses.fields(options)}


@pytest.mark.parametrize("name", [*tmjax.__all__, "mcmc.sample", "Fit.from_states"])
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        inspect.getdoc(attrgetter(name)(tmjax)), {}, name, None, None
    )
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert (failed, attempted > 0) == (0, True)


def public_objects():
    generators = ["nested_logistic", "nested_clayton", "student_t", "block_maxima"]
    homes = {
        tmjax: tmjax.__all__,
        tmjax.mcmc: tmjax.mcmc.__all__,
        tmjax.study: tmjax.study.__all__,
        tmjax.plot: tmjax.plot.__all__,
        moves: moves.__all__,
        likelihood: likelihood.__all__,
        simulate: generators,
    }
    found = [getattr(home, name) for home, names in homes.items() for name in names]
    for one in [*found, Margins, tmjax.Prior().table(2).__class__]:
        yield one
        for base in one.__mro__ if inspect.isclass(one) else ():
            own = [name for name in vars(base) if base.__module__.startswith("tmjax") and name[0] != "_"]
            members = (getattr(one, name, None) for name in own if not name.startswith("tree_"))
            yield from (x for x in members if inspect.isroutine(x) or isinstance(x, property))


def test_every_public_function_says_what_it_takes_and_returns():
    lacking = []
    for one in public_objects():
        if not (text := inspect.getdoc(one)):
            lacking.append((one, "a docstring"))
        elif callable(one) and not inspect.isclass(one):
            signature = inspect.signature(one)
            described = re.findall(r"\w+", " ".join(re.findall(r"^ +([\w, ]+): ", text, re.MULTILINE)))
            lacking += [(one, name) for name in signature.parameters if name not in [*described, "self"]]
            if signature.return_annotation is not None and "Returns:" not in text:
                lacking.append((one, "Returns"))
    assert lacking == []


@pytest.mark.parametrize(
    ("function", "resampling"), [(tmjax.fit, {"bootstrap", "family"}), (tmjax.tally, set())]
)
def test_help_and_the_signature_have_every_option(function, resampling):
    parameters = inspect.signature(function).parameters
    own = "data likelihood depth prior moves tree checkpoint checkpoint_every progress"
    assert set(parameters) == OPTIONS | set(own.split()) | resampling
    assert (parameters["chains"].default, parameters["atom"].default) == (4, 0.5)
    for name in parameters:
        assert re.search(rf"^    {name}: \S+ \S+ \S+", function.__doc__, re.MULTILINE), name
    assert "docs/" not in function.__doc__


@pytest.mark.parametrize("function", [tmjax.fit, tmjax.tally])
def test_help_cuts_no_option_short(function):
    entries = re.split(r"\n    (?=\w+: )", function.__doc__.split("Args:")[1].split("Returns:")[0])[1:]
    assert len(entries) == len(inspect.signature(function).parameters)
    assert [entry for entry in entries if not entry.rstrip().endswith(".")] == []
    assert "a weight below 1 favours simpler trees." in " ".join(entries[-2].split())


def test_the_typed_options_are_those_that_run():
    assert set(Options.__annotations__) == OPTIONS - {"block", "margins", "sampler", "seed", "by"}
    assert tuple(field.name for field in dataclasses.fields(tmjax.Prior)) == PRIOR_OPTIONS


def test_a_type_checker_knows_the_results_and_catches_a_misspelt_option(tmp_path):
    (tmp_path / "user.py").write_text(
        "from typing import assert_type\n"
        "import tmjax\n"
        "assert_type(tmjax.fit('a.csv', block='month', columns=['A'], max_clusters=3), tmjax.Fit)\n"
        "assert_type(tmjax.fit('a.csv', by='site')['north'], tmjax.Fit)\n"
        "assert_type(tmjax.fit('a.csv', by='site'), tmjax.Fits)\n"
        "assert_type(tmjax.tally('a.csv', chains=100), tmjax.Tally)\n"
        "assert_type(tmjax.tally('a.csv', by='site')['north'], tmjax.Tally)\n"
        "tmjax.fit('a.csv', chians=2)\n"
        "tmjax.tally('a.csv', chains='two')\n"
    )
    # Without the libraries, which take minutes to read and have no part in these signatures.
    flags = "--no-site-packages", "--follow-imports=silent", f"--cache-dir={tmp_path}"
    ended = subprocess.run(
        [sys.executable, "-m", "mypy", *flags, tmp_path / "user.py"], capture_output=True, text=True, cwd=ROOT
    )
    assert set(re.findall(r"user.py:(\d+): error", ended.stdout)) == {"8", "9"}, ended.stdout


def test_the_priors_options_are_keywords():
    quick = {"margins": "frechet", "draws": 600}
    by_keyword = tmjax.fit(Z, max_clusters=2, atom=0.2, **quick)
    by_prior = tmjax.fit(Z, prior=tmjax.Prior(atom=0.2, max_clusters=2), **quick)
    assert by_keyword.to_dict() == by_prior.to_dict()
    assert by_keyword.partitions().clusters.map(len).max() == 2
    with pytest.raises(tmjax.InputError, match="prior= or atom=, not both"):
        tmjax.fit(Z, prior=tmjax.Prior(), atom=0.2)
    with pytest.raises(tmjax.InputError, match="Did you mean 'max_clusters'"):
        tmjax.fit(Z, max_cluster=2)


def test_dir_offers_every_public_name():
    assert dir(tmjax) == sorted(tmjax.__all__)
    assert dir(tmjax.mcmc) == sorted(tmjax.mcmc.__all__)


def test_a_notebook_shows_the_answer_and_the_warnings_with_names_as_text():
    fit = made_up_fit({(0, 0, 2, 3): 1}, AWKWARD, chains=1)
    for shown in (fit._repr_html_(), tmjax.Fits({"<i>": fit})._repr_html_()):
        assert "&lt;script&gt;, $x_1$ | [bold] | =A1" in shown
        assert "&gt;0.999" in shown and "One chain cannot show" in shown
        assert "<script>" not in shown and "<i>" not in shown and "mathjax_ignore" in shown
    assert f"{fit.summary().loc['α0', 'median']:.3f}" in fit._repr_html_()


def test_the_manual_lists_every_kind_of_caution():
    manual = (ROOT / "docs" / "tasks" / "choosing.md").read_text(encoding="utf-8")
    assert [kind for kind in get_args(Kind) if f"\n| `{kind}` |" not in manual] == []


def test_shapes_are_checked_while_the_tests_run():
    with pytest.raises(TypeCheckError):
        tmjax.mcmc.cluster_sizes(jnp.zeros((2, 2), int))
