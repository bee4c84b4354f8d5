"""The same seed gives the same draws in every release.

`tests/reference/seeded_draws.json` holds the data, and the draws that commit 4ece764 made from them.
"""

import jax
import numpy as np
import pytest

import tmjax
from tests.support import reference

SHORT = {"margins": "frechet", "chains": 2, "warmup": 100, "draws": 20, "seed": 3}
RUNS = {
    "auto": {},
    "auto, on a ladder": {"rungs": 3, "thin": 2},
    "auto, with a fixed tree": {"tree": "V1, V2, V3 | V4, V5"},
    "auto, in superchains": {"chains": 64, "draws": 2},
    "auto, in lockstep on a ladder": {"engine": "batched", "rungs": 2},
    "paper": {"sampler": "paper"},
    "paper, batched": {"sampler": "paper", "engine": "batched"},
    "any depth": {"depth": "any"},
    "any depth, with a fixed tree": {"tree": "(((V1,V2),V3),(V4,V5));"},
    "any depth, in lockstep": {"depth": "any", "engine": "batched", "rungs": 1},
}


def draws_of(z, options):
    sample = tmjax.fit(np.array(z), **SHORT | options).sample
    return [np.asarray(values, float) for values in jax.tree.leaves((sample.states, sample.log_likelihood))]


@pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
@pytest.mark.parametrize("name", RUNS)
def test_a_seed_gives_the_draws_that_it_always_gave(name):
    saved = reference("seeded_draws")
    for found, wanted in zip(draws_of(saved["z"], RUNS[name]), saved["draws"][name], strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-7)
