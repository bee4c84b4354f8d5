"""Whatever happens to a saved fit's bytes is noticed before they are parsed."""

import hashlib
import warnings

import numpy as np
import pytest
import xarray as xr

import tmjax
from tests.support import ROOT

FILE = ROOT / "tests" / "reference" / "format_4" / "whole.nc"
WHOLE = FILE.read_bytes()


def flipped_bits(random):
    # HDF5's header and the checksum's own line are tried byte by byte.
    for at in [*range(100), *range(-100, 0), *random.integers(len(WHOLE), size=300)]:
        content = bytearray(WHOLE)
        content[at] ^= 1 << random.integers(8)
        yield content


def zeroed_sectors(random):
    for at in range(0, len(WHOLE), 512):
        content = WHOLE[:at] + bytes(len(WHOLE[at : at + 512])) + WHOLE[at + 512 :]
        if content != WHOLE:
            yield content


def exchanged_sectors(random):
    for first, second in 512 * np.sort(random.integers(len(WHOLE) // 512, size=(50, 2))):
        content = bytearray(WHOLE)
        one, other = slice(first, first + 512), slice(second, second + 512)
        content[one], content[other] = WHOLE[other], WHOLE[one]
        if content != WHOLE:
            yield content


def lost_ends(random):
    return (WHOLE[:length] for length in random.integers(len(WHOLE) - 100, size=50))


@pytest.mark.parametrize("damage", [flipped_bits, zeroed_sectors, exchanged_sectors, lost_ends])
def test_damage_is_refused_unparsed(damage, tmp_path, monkeypatch):
    monkeypatch.setattr(xr, "open_datatree", lambda *_, **__: pytest.fail("damaged bytes were parsed"))
    contents = list(damage(np.random.default_rng(0)))
    assert len(contents) > 40
    for content in contents:
        (tmp_path / "fit.nc").write_bytes(content)
        with pytest.raises(tmjax.InputError, match="damaged"):
            tmjax.load(tmp_path)


@pytest.mark.parametrize(
    "content", [WHOLE[:-1], WHOLE[:-40], WHOLE + b"\n"], ids=["1 less", "40 less", "1 more"]
)
def test_a_broken_last_line_is_refused(content, tmp_path):
    (tmp_path / "fit.nc").write_bytes(content)
    with pytest.raises(tmjax.InputError, match="damaged"):
        tmjax.load(tmp_path)


def test_the_checksum_is_as_the_manual_says():
    assert WHOLE[-79:].split() == [b"tmjax", b"sha256", hashlib.sha256(WHOLE[:-79]).hexdigest().encode()]


def test_a_copy_that_another_program_wrote_opens_with_a_caution(tmp_path):
    with xr.open_datatree(FILE, engine="h5netcdf") as tree:
        tree.to_netcdf(tmp_path / "copy.nc", engine="h5netcdf")
    copied, original = tmjax.load(tmp_path / "copy.nc"), tmjax.load(FILE)
    assert {one.kind for one in set(copied.cautions) - set(original.cautions)} == {"unverified"}
    assert copied.trees().equals(original.trees())


def test_arviz_opens_a_run_that_is_under_way():
    with warnings.catch_warnings(action="ignore"):
        import arviz

        opened = arviz.from_netcdf(FILE.with_name("sampling.nc"))
    np.testing.assert_array_equal(
        opened.posterior["alpha0"], tmjax.load(FILE.with_name("sampling.nc")).sample.alpha0
    )
