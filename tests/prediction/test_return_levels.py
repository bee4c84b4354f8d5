import numpy as np
import pytest

from tests.prediction.known import INDEPENDENT, NAMES, PAIRS, TRIPLE, exact, known_fit, law, with_states
from tmjax import InputError, TmjaxWarning
from tmjax.data.record import Record
from tmjax.margins.fit import fit_margins
from tmjax.margins.options import MarginOptions

PERIODS = np.array([2, 100, 1e4, 1e6])


def frechet_fit(states):
    record = Record(known_fit(states).record.values.cumsum())
    return with_states(states, record, fit_margins([record], MarginOptions("frechet"))[0])


def probability(state, combine, level):
    z = np.full(4, level)
    return exact(state, z) if combine == "min" else exact(state, z * np.nan, z)


def test_a_variable_has_its_margin_s_quantiles():
    table = known_fit([PAIRS, TRIPLE]).return_levels("D", probabilities=[0.1, 0.999999])
    assert list(table) == ["probability", "period", "level", "lower", "upper"]
    np.testing.assert_allclose(table.period, [1 / 0.9, 1e6])
    for column in ("level", "lower", "upper"):
        np.testing.assert_allclose(table[column], law("D").ppf([0.1, 0.999999]))


@pytest.mark.parametrize("combine", ["min", "max"])
@pytest.mark.parametrize(
    ("states", "periods"),
    [([PAIRS, TRIPLE], PERIODS), ([PAIRS, TRIPLE, INDEPENDENT], np.array([2, 12, 1000]))],
)
def test_simulated_levels_have_their_exact_probability(states, periods, combine):
    table = frechet_fit(states).return_levels(
        lambda x: getattr(x, combine)(axis=1), periods=periods, simulations=2**17
    )
    found = [np.mean([probability(state, combine, level) for state in states]) for level in table.level]
    # The stated error has three degrees of freedom, so it gets a floor.
    error = np.maximum(table.attrs["simulation_error"], 0.01)
    assert np.all(error < 0.08)
    assert np.all(np.abs(found * periods - 1) < 4 * error)


def test_the_band_is_the_posterior_s():
    alphas = np.linspace(0.4, 0.9, 41)
    fit = frechet_fit([(INDEPENDENT[0], a, INDEPENDENT[2]) for a in alphas])
    table = fit.return_levels(lambda x: x.max(axis=1), periods=[2, 100])
    # The largest of four logistic variables is 4^α times a unit Fréchet one.
    unit = -1 / np.log(table.probability)
    error = 4 * max(table.attrs["simulation_error"])
    assert error < 0.1
    np.testing.assert_allclose(table.lower, 4 ** alphas[1] * unit, rtol=error)
    np.testing.assert_allclose(table.upper, 4 ** alphas[-2] * unit, rtol=error)


def test_no_band_comes_of_simulation_alone():
    certain = known_fit([PAIRS] * 5).return_levels(lambda x: x.sum(axis=1))
    assert certain.lower.equals(certain.upper)
    table = known_fit([PAIRS, TRIPLE, INDEPENDENT]).return_levels(lambda x: x.B, periods=[2, 100])
    for column in ("level", "lower", "upper"):
        np.testing.assert_allclose(law("B").sf(table[column]) * table.period, 1, rtol=0.01)


def test_whole_numbers_stay_whole():
    table = known_fit([PAIRS, TRIPLE]).return_levels(
        lambda x: np.floor(x.B), periods=[2, 10, 100], margin_uncertainty=False
    )
    np.testing.assert_array_equal(table.level, np.floor(law("B").isf([0.5, 0.1, 0.01])))


def test_only_the_chosen_columns_are_simulated():
    seen = set()

    def smallest(draws):
        seen.add(tuple(draws))
        return draws.min(axis=1)

    table = frechet_fit([PAIRS]).return_levels(
        smallest, periods=100, columns=["D", "B", "C"], simulations=2**15
    )
    assert seen == {("D", "B", "C")}
    assert exact(PAIRS, np.r_[np.nan, [table.level[0]] * 3]) == pytest.approx(0.01, rel=0.04)


def test_noise_that_would_show_is_warned_of():
    with pytest.warns(TmjaxWarning, match="Simulation noise"):
        frechet_fit([INDEPENDENT]).return_levels(lambda x: x.min(axis=1), periods=1e6, simulations=256)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tmjax.TmjaxWarning")
@pytest.mark.parametrize("combine", ["min", "max"])
def test_the_stated_error_is_the_real_one(combine):
    fit = frechet_fit([PAIRS])
    tables = [
        fit.return_levels(lambda x: getattr(x, combine)(axis=1), periods=PERIODS, seed=seed)
        for seed in range(30)
    ]
    misses = [[probability(PAIRS, combine, level) for level in table.level] * PERIODS - 1 for table in tables]
    stated = [table.attrs["simulation_error"] for table in tables]
    real, stated = (np.sqrt(np.mean(np.square(x), axis=0)) for x in (misses, stated))
    print(f"\n{combine} of {len(NAMES)} at {PERIODS}: error {real.round(4)}, stated {stated.round(4)}")
    assert np.all(real < 2 * stated)


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        ("E", {}, "no variable 'E'"),
        ("A", {"periods": [10], "probabilities": [0.9]}, "not both"),
        ("A", {"periods": [1]}, "above 1"),
        ("A", {"periods": []}, "above 1"),
        ("A", {"probabilities": [0.5, 1]}, "above 0"),
        ("A", {"probabilities": "high"}, "above 0"),
        (lambda x: x, {}, "one number for each row"),
        (lambda x: x.A.max(), {}, "one number for each row"),
        (lambda x: x.A.where(x.A < 90), {}, "NaN or infinity"),
        (lambda x: x.A, {"columns": []}, "empty"),
        (lambda x: x.A, {"simulations": 10}, "from 256"),
    ],
)
def test_bad_questions(function, options, message):
    with pytest.raises(InputError, match=message):
        known_fit([PAIRS]).return_levels(function, **options)
