import dataclasses

import jax
import numpy as np
import pytest

import jaxheston as jh
from tests.support import MARKET, MODEL, approx, option, random_model

# The least-squares optimum on the DAX table.
BATES = jh.Bates(
    v0=0.13955,
    kappa=9.5144,
    theta=0.03112,
    sigma=0.86778,
    rho=-0.53667,
    jump_intensity=0.29904,
    jump_mean=-0.27097,
    jump_std=0.27349,
)


@pytest.fixture(scope="module")
def dax():
    return jh.sample_quotes()


@pytest.mark.slow
def test_bates_reaches_the_optimum_from_its_own_start_and_from_a_model(dax, tmp_path):
    for fit in (jh.calibrate(dax, model="bates"), jh.calibrate(dax, initial=dataclasses.replace(BATES, kappa=5))):
        assert fit.converged and 104e4 * fit.rmse_vol**2 == approx(38.832, abs=0.002)
        np.testing.assert_allclose(jax.tree.leaves(fit.model), jax.tree.leaves(BATES), rtol=5e-3)
    jh.save_fit(fit, tmp_path / "fit.json")
    assert jh.load_fit(tmp_path / "fit.json").model == fit.model


@pytest.mark.slow
def test_breaks_at_the_expiries(dax, tmp_path):
    jh.save_fit(
        jh.calibrate(dax, breaks="expiries", bounds={"sigma": (0.1, 8)}, fixed={"rho[0]": -0.5}), tmp_path / "fit.json"
    )
    fit = jh.load_fit(tmp_path / "fit.json")
    assert fit.converged and 104e4 * fit.rmse_vol**2 < 45
    assert fit.model.sigma.values.max() <= 8 and fit.model.rho.values[0] == -0.5 and fit.standard_errors["rho[0]"] == 0
    np.testing.assert_allclose(
        jh.price(dax.option, fit.model, fit.market, jh.Fourier()), fit.quotes["model_price"], atol=1e-4
    )
    assert "sigma" in jh.plot_fit(fit).get_suptitle()


def synthetic(model, maturities, noise=0.0, **terms):
    maturities, moves = np.array(maturities)[:, None], np.linspace(-2, 1.4, 9)
    contracts = option(
        np.where(moves > 0, "call", "put"), 100 * np.exp(0.2 * np.sqrt(maturities) * moves), maturities, **terms
    )
    quotes = jh.Quotes(
        option=contracts, market=MARKET, price=jh.price(contracts, model, MARKET, jh.ADI() if terms else jh.Fourier())
    )
    return dataclasses.replace(
        quotes, price=None, implied_vol=quotes.implied_vol + np.random.default_rng(0).normal(0, noise, len(quotes))
    )


@pytest.mark.slow
def test_many_expiries_give_few_calm_pieces():
    fit = jh.calibrate(synthetic(MODEL, np.geomspace(0.02, 3, 35), noise=0.002), breaks="expiries")
    assert fit.converged and len(fit.model.theta.values) <= 10
    assert all(np.abs(np.diff(np.log(np.abs(pieces.values)))).max() < 0.5 for pieces in fit.model._pieces().values())


@pytest.mark.first_in_ci
@pytest.mark.parametrize("exercise", [{}, {"exercise": "american"}], ids=["european", "american"])
def test_pieces_are_recovered(exercise):
    values = {"theta": [0.03, 0.07], "sigma": [0.8, 0.4], "rho": [-0.5, -0.75]}
    truth = dataclasses.replace(MODEL, **{name: jh.Piecewise(times=[0.4], values=own) for name, own in values.items()})
    fit = jh.calibrate(synthetic(truth, [0.1, 0.25, 0.4, 0.8, 1.5], **exercise), breaks=[0.4])
    assert fit.converged
    np.testing.assert_allclose(np.hstack(jax.tree.leaves(fit.model)), np.hstack(jax.tree.leaves(truth)), rtol=0.02)


@pytest.mark.slow
def test_many_surfaces_in_stages(dax):
    fits = jh.calibrate_many([dax, synthetic(MODEL, [0.2, 1.0], noise=0.002)], model="bates", breaks=[0.3])
    assert fits[0].rmse_vol == approx(jh.calibrate(dax, model="bates", breaks=[0.3]).rmse_vol, rel=1e-4)
    assert fits[1].rmse_vol < 0.002


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "sabr"}, "'heston', 'bates', 'slv'"),
        ({"breaks": [30, 90]}, "breaks are years"),
        ({"breaks": [1, 0.5]}, "strictly increasing"),
        ({"mixing": 0.5}, "only to model='slv'"),
        ({"model": "slv", "mixing": 60}, "mixing must be in"),
        ({"fixed": {"jump_std": 0.1}}, "A name in fixed"),
        ({"model": "bates", "method": jh.Explicit()}, "cannot price a model with jumps"),
    ],
)
def test_faults_are_named(dax, options, message):
    with pytest.raises(ValueError, match=message):
        jh.calibrate(dax, **options)


@pytest.mark.slow
def test_no_piece_of_the_sample_ends_on_a_bound(dax):
    fit = jh.calibrate(dax, breaks="expiries")
    assert fit.converged and 104e4 * fit.rmse_vol**2 < 45
    assert fit.model.sigma.values.max() < 9.5 and fit.model.rho.values.min() > -0.95


@pytest.mark.parametrize("seed", range(4))
def test_bates_never_fits_worse_than_heston(seed):
    """Without noise, Heston is exact and the least intensity that Bates may search is too much."""
    quotes = synthetic(random_model("heston", np.random.default_rng(seed), 1.0), [0.1, 0.5, 1.5], noise=0.001 * seed)
    assert jh.calibrate(quotes, model="bates").rmse_vol <= jh.calibrate(quotes).rmse_vol * (1 + 1e-4) + 1e-7
