import dataclasses
import json
import shutil
import warnings
from collections import Counter

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tmjax
from tests.report.made_up import tally_of
from tests.support import ROOT, full_disk

SAVED = ROOT / "tests" / "reference" / "format_1"


@pytest.fixture
def fit():
    return tmjax.load(SAVED)


def test_format_1_opens_whole(fit):
    then = json.loads((SAVED / "summary.json").read_text())
    assert (fit.variables, fit.n_blocks, fit.settings, fit.run) == tuple(
        then[key] for key in ("variables", "n_blocks", "settings", "run")
    )
    assert fit.trees(100).clusters.tolist() == [tree["clusters"] for tree in then["trees"]]
    np.testing.assert_allclose(fit.coclustering(), then["coclustering"])
    date = fit.record.values.index[3]
    np.testing.assert_allclose(
        fit.margins.to_frechet(fit.record.values.loc[date], date), fit.margins.z.loc[date]
    )


def test_a_round_trip_loses_nothing(fit, tmp_path):
    covariates = pd.DataFrame(
        {"a/b": np.arange(len(fit.record.values), dtype=float)}, fit.record.values.index
    )
    fit.record = dataclasses.replace(fit.record, covariates=covariates, coordinates=(53.8, -1.5), site="é/x")
    fit.save(tmp_path / "new" / "fit.nc")
    again = tmjax.load(tmp_path / "new" / "fit.nc")
    assert again.to_dict() == fit.to_dict()
    for name, value in vars(fit.record).items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(getattr(again.record, name), value)
        else:
            np.testing.assert_equal(getattr(again.record, name), value)


def test_arviz_opens_a_saved_fit(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    with warnings.catch_warnings(action="ignore"):
        import arviz

        opened = arviz.from_netcdf(tmp_path / "fit.nc")
        table = arviz.summary(opened, kind="stats", round_to="none")
    assert table.loc[f"within[{fit.variables[0]}]", "mean"] == pytest.approx(fit.summary()["mean"].iloc[1])


def test_other_files_get_one_clear_error(fit, tmp_path):
    whole = (SAVED / "fit.nc").read_bytes()
    for content in (b"", b"a,b\n1,2\n", whole[: len(whole) // 2]):
        (tmp_path / "bad.nc").write_bytes(content)
        with pytest.raises(tmjax.InputError, match="not a fit saved by tmjax"):
            tmjax.load(tmp_path / "bad.nc")
    with pytest.raises(tmjax.InputError, match="no saved fit"):
        tmjax.load(tmp_path)
    tree = fit.to_datatree()
    tree.attrs["tmjax_format_version"] = 99
    tree.to_netcdf(tmp_path / "new.nc", engine="h5netcdf")
    with pytest.raises(tmjax.InputError, match="Upgrade"):
        tmjax.load(tmp_path / "new.nc")
    tree["posterior"].to_dataset().to_netcdf(tmp_path / "other.nc", engine="h5netcdf")
    with pytest.raises(tmjax.InputError, match="is netCDF, but not a fit"):
        tmjax.load(tmp_path / "other.nc")


def test_a_full_disk_gives_one_error_and_leaves_the_old_file(fit, tmp_path):
    (tmp_path / "fit.nc").write_bytes(b"old")
    with full_disk(), pytest.raises(tmjax.InputError, match=r"Could not write .*fit.nc: File too large"):
        fit.save(tmp_path / "fit.nc")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]
    fit.save(tmp_path / "fit.nc")
    assert tmjax.load(tmp_path).to_dict() == fit.to_dict()


@pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
def test_format_1_gives_its_old_numbers_with_fixed_margins():
    """predictions.json is what the release that wrote these files gave."""
    then, fixed = json.loads((SAVED / "predictions.json").read_text()), {"margin_uncertainty": False}
    winters, storms = tmjax.load(SAVED / "winters.nc"), tmjax.load(SAVED / "storms.nc")
    total = winters.return_levels(lambda x: x.wind + x.wave, periods=50, draws=10, simulations=1024, **fixed)
    now = {
        "exceedance": winters.exceedance({"wind": 6.0, "cold": -1.0}, date="2010-01", **fixed),
        "level of cold": winters.return_levels("cold", periods=50, **fixed).level[0],
        "levels of a sum": total.iloc[0, 2:],
        "draws": winters.predict(2, **fixed),
        "intervals": winters.summary()[["lower", "upper"]],
        "coldest": winters.record.values.cold["1980-12-01"],
        "censored exceedance": storms.exceedance({"a": 3.0, "b": 3.0}, **fixed),
    }
    for name, value in then.items():
        np.testing.assert_allclose(now[name], value, rtol=1e-6, err_msg=name)


@pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
def test_format_1_gains_a_posterior_and_todays_warnings(tmp_path):
    winters, storms = tmjax.load(SAVED / "winters.nc"), tmjax.load(SAVED / "storms.nc")
    level = winters.return_levels("cold", periods=50).iloc[0]
    assert level.lower < 5 - np.log(90 * 50) < level.upper
    winters.save(tmp_path / "fit.nc")
    again = tmjax.load(tmp_path)
    assert again.to_dict() == winters.to_dict()
    pd.testing.assert_frame_equal(again.record.values, winters.record.values)
    pd.testing.assert_series_equal(again.return_levels("cold", periods=50).iloc[0], level)
    for kind, words in {"season_left": "A season is left", "short_runs": "too low"}.items():
        with pytest.warns(tmjax.TmjaxWarning) as caught:
            storms.return_levels("a", periods=100)
        assert any(one.message.kind == kind and words in str(one.message) for one in caught)


@pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
def test_format_2_opens_whole():
    folder = SAVED.with_name("format_2")
    fit, then = tmjax.load(folder), json.loads((folder / "summary.json").read_text())
    assert (fit.variables, fit.settings, fit.run) == (then["variables"], then["settings"], then["run"])
    assert [caution.kind for caution in fit.cautions] == [caution["kind"] for caution in then["cautions"]]
    assert fit.record.series.shape == (1200, 3) and set(fit.record.block_rows) == {30}
    np.testing.assert_allclose(fit.summary()[["median", "lower", "upper"]], then["intervals"], rtol=1e-2)
    found = fit.exceedance({"wind": 6.0, "cold": -1.0}, date="2001-05-17")
    np.testing.assert_allclose(found, then["exceedance"], rtol=0.1)
    assert found.attrs["baseline"]["date"] == "2001-04-25"
    np.testing.assert_allclose(fit.margins.summary().shape_median, then["shapes"])


@pytest.mark.parametrize(
    "file", ["format_1/fit.nc", "format_1/storms.nc", "format_2/fit.nc", "format_3/two.nc"]
)
def test_two_levels_of_every_format_have_clades_pairs_and_a_consensus(file):
    """Against plain counts of the arrays in the file."""
    fit = tmjax.load(SAVED.parent / file)
    with h5py.File(SAVED.parent / file) as raw:
        labels, within = raw["sample_stats/tree"][:], raw["posterior/within"][:]
        root = raw["posterior/alpha0"][:]
    pairs = np.where(labels[..., None] == labels[..., None, :], within[..., None], root[..., None, None])
    np.testing.assert_allclose(
        fit.pair_alpha(matrix=True), pairs.mean((0, 1)) * (1 - np.eye(pairs.shape[-1]))
    )
    names, trees = np.array(fit.variables), labels.reshape(root.size, -1)
    clusters = Counter(tuple(names[tree == label]) for tree in trees for label in set(tree))
    wanted = {clade: count / root.size for clade, count in clusters.items() if 1 < len(clade) < len(names)}
    clades = fit.clades(0, margin_uncertainty=False)
    assert dict(zip(map(tuple, clades.members), clades.probability, strict=True)) == pytest.approx(wanted)
    assert set(map(tuple, fit.consensus().clades())) == {clade for clade in wanted if wanted[clade] > 0.5}


@pytest.mark.parametrize("name", ["two", "any", "timed"])
def test_format_3_opens_whole(name):
    folder = SAVED.with_name("format_3")
    fit, then = tmjax.load(folder / f"{name}.nc"), json.loads((folder / "summary.json").read_text())[name]
    assert (fit.depth, fit.sample.any_depth) == (then["depth"], name != "two")
    clades, columns = fit.clades(), ["probability", "median", "lower", "upper"]
    assert clades.members.tolist() == [clade["members"] for clade in then["clades"]]
    np.testing.assert_allclose(
        clades[columns], pd.DataFrame(then["clades"])[columns].astype(float), rtol=1e-2
    )
    np.testing.assert_allclose(fit.pair_alpha(matrix=True), then["pair_alpha"])
    consensus = tmjax.Tree.from_newick(then["consensus"], fit.variables)
    np.testing.assert_allclose(fit.consensus().pair_alpha(), consensus.pair_alpha(), rtol=1e-2)


@pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
@pytest.mark.parametrize("name", ["whole", "sampling", "warming_up", "tally"])
def test_format_4_opens_whole_and_goes_on(name):
    """summary.json has what the release that wrote these files made of them, and of unbroken runs."""
    folder = SAVED.with_name("format_4")
    saved, then = tmjax.load(folder / f"{name}.nc"), json.loads((folder / "summary.json").read_text())[name]
    assert saved.run == then["run"]
    if saved.run["draws"]:
        np.testing.assert_allclose(saved.pair_alpha(matrix=True), then["pair_alpha"])
    longer = saved.extend(60 - saved.run["draws"])
    np.testing.assert_allclose(longer.pair_alpha(matrix=True), then["pair_alpha of 60 draws"], rtol=1e-7)


@pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
def test_format_4_with_sites_under_way_opens_whole_and_goes_on():
    folder = SAVED.with_name("format_4")
    saved, then = tmjax.load(folder / "sites.nc"), json.loads((folder / "summary.json").read_text())["sites"]
    assert {site: fit.run["draws"] for site, fit in saved.items()} == {"a/b": 20}
    finished = saved.extend()
    assert list(finished) == list(then) == ["a/b", "é"]
    for site, fit in finished.items():
        np.testing.assert_allclose(fit.pair_alpha(matrix=True), then[site], rtol=1e-7)


@pytest.mark.parametrize("file", ["format_1/fit.nc", "format_3/two.nc", "format_3/any.nc"])
def test_older_formats_say_why_they_cannot_be_extended(file, tmp_path):
    old = tmjax.load(SAVED.parent / file)
    old.save(tmp_path / "again.nc")
    for fit in (old, tmjax.load(tmp_path / "again.nc")):
        assert "extend" not in " ".join(fit.warnings)
        with pytest.raises(tmjax.InputError, match=r"does not hold the state of its run.*formats 1 to 3"):
            fit.extend(10)


def test_deep_fits_of_several_sites_lose_nothing(tmp_path):
    folder = SAVED.with_name("format_3")
    fits = tmjax.Fits({"a/b": tmjax.load(folder / "any.nc"), "é": tmjax.load(folder / "timed.nc")})
    fits.save(tmp_path / "fit.nc")
    again = tmjax.load(tmp_path)
    assert again.to_dict() == fits.to_dict()
    for site, fit in fits.items():
        np.testing.assert_equal(vars(again[site].sample.states), vars(fit.sample.states))
        np.testing.assert_equal(again[site].inputs.dataset, fit.inputs.dataset)
    with pytest.raises(tmjax.InputError, match=r"not made by tmjax.tally"):
        tmjax.Fits({"a": tally_of(fits["é"])}).save(tmp_path / "tally.nc")


def test_a_replaced_file_is_read_anew_while_the_old_one_is_open(tmp_path):
    folder = SAVED.with_name("format_3")
    shutil.copy(folder / "two.nc", tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc", engine="h5netcdf"):
        tmjax.load(folder / "any.nc").save(tmp_path / "fit.nc")
        assert tmjax.load(tmp_path / "fit.nc").depth == "any"
