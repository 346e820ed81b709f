import dataclasses

import jax
import numpy as np
import optax
import pytest

import jaxheston as jh
from benchmarks import peer
from tests.support import MARKET, MODEL, approx, option, parameters

# The least-squares optimum on the DAX table, whose squared error QuantLib's test suite gives as 177.2.
DAX = jh.Heston(v0=0.195662, kappa=15.6627, theta=0.0745912, sigma=3.36192, rho=-0.511492)


@pytest.fixture(scope="module")
def dax():
    return jh.sample_quotes()


def squared_error(fit):
    return np.sum((100 * fit.residuals) ** 2)


def surface(model, maturities=(0.1, 0.5, 1.0, 2.0), deviations=(-2, -1, -0.5, 0, 0.5, 1, 1.5)):
    times, moves = (grid.ravel() for grid in np.meshgrid(maturities, deviations))
    strikes, kinds = 100 * np.exp(0.2 * moves * np.sqrt(times)), np.where(moves > 0, "call", "put")
    prices = [peer.analytic(option(*terms), model, MARKET) for terms in zip(kinds, strikes, times, strict=True)]
    return jh.Quotes(option=option(kinds, strikes, times), market=MARKET, price=prices)


def test_dax_through_fourier(dax):
    fit = jh.calibrate(dax)
    assert fit.converged and fit.quotes_used == 104 and not fit.warnings
    assert squared_error(fit) == approx(177.23, abs=0.01)
    assert fit.rmse_vol == approx(0.013054, abs=1e-6)
    np.testing.assert_allclose(parameters(fit.model), parameters(DAX), rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("initial", [None, MODEL], ids=["warm", "cold"])
def test_dax_through_adi(dax, initial):
    fit = jh.calibrate(dax, method=jh.ADI(), initial=initial)
    assert fit.converged
    assert squared_error(fit) == approx(177.2, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    "optimizer",
    [optax.lbfgs(), optax.adam(0.05), optax.MultiSteps(optax.adam(0.05), 2), optax.lookahead(optax.adam(0.05), 5, 0.5)],
    ids=["lbfgs", "adam", "multi-steps", "lookahead"],
)
def test_other_optimizers(dax, optimizer):
    fit = jh.calibrate(dax, optimizer=optimizer)
    assert fit.converged
    assert squared_error(fit) == approx(177.23, abs=0.01)


@pytest.mark.parametrize("loss", ["vol", "price"])
@pytest.mark.parametrize("changes", [{"sigma": 0.2}, {"sigma": 1.2, "rho": -0.8}, {"kappa": 0.4, "rho": 0.4}])
def test_known_parameters_are_recovered(changes, loss):
    truth = dataclasses.replace(MODEL, **changes)
    fit = jh.calibrate(surface(truth), loss=loss)
    assert fit.converged
    np.testing.assert_allclose(parameters(fit.model), parameters(truth), rtol=1e-4)


def test_a_start_that_prices_the_wings_at_nothing(dax):
    fit = jh.calibrate(dax, initial=jh.Heston(v0=0.001, kappa=1, theta=0.001, sigma=0.01, rho=0))
    assert squared_error(fit) == approx(177.23, abs=0.01)


def test_too_few_steps_are_not_called_convergence(dax):
    fit = jh.calibrate(dax, max_steps=2)
    assert not fit.converged
    assert "did not converge in 2 steps" in fit.warnings[0]


def test_bounds_hold_and_fixed_parameters_stay(dax):
    fit = jh.calibrate(dax, bounds={"sigma": (0.1, 1.0)}, fixed={"kappa": 4.0}, starts=3)
    assert fit.converged and fit.model.kappa == 4 and 0.999 < fit.model.sigma <= 1
    assert fit.warnings == ("sigma sits on its bound, at 1.",)
    assert fit.standard_errors["kappa"] == 0
    assert fit.rmse_vol == approx(jh.calibrate(dax, fixed={"kappa": 4.0, "sigma": 1.0}).rmse_vol, rel=1e-5)


def test_penalties(dax):
    assert jh.calibrate(dax, feller_penalty=1.0).feller_ratio == approx(1, abs=1e-3)
    np.testing.assert_allclose(
        parameters(jh.calibrate(dax, prior=MODEL, prior_weight=100).model), parameters(MODEL), rtol=1e-3
    )


def test_a_zero_weight_removes_a_quote():
    clean = surface(MODEL)
    spoiled = dataclasses.replace(clean, price=None, implied_vol=np.append(0.9, clean.implied_vol[1:]))
    fit = jh.calibrate(spoiled, weights=np.arange(len(clean)) > 0)
    np.testing.assert_allclose(parameters(fit.model), parameters(MODEL), rtol=1e-4)


@pytest.mark.slow
def test_standard_errors_match_the_scatter_of_noisy_fits():
    clean, random = surface(MODEL), np.random.default_rng(0)
    noisy = [
        dataclasses.replace(clean, price=None, implied_vol=clean.implied_vol + random.normal(0, 1e-3, len(clean)))
        for _ in range(61)
    ]
    fits = jh.calibrate_many(noisy)
    scatter = np.std([parameters(fit.model) for fit in fits], axis=0)
    np.testing.assert_allclose(
        np.mean([list(fit.standard_errors.values()) for fit in fits], axis=0), scatter, rtol=0.25
    )
    np.testing.assert_allclose(parameters(fits[-1].model), parameters(jh.calibrate(noisy[-1]).model), rtol=1e-6)


@pytest.mark.parametrize(
    ("shape", "cause"),
    [({"maturities": [0.5]}, "only one expiry"), ({"deviations": [0.0, 0.1]}, "no quotes in the wings")],
)
def test_what_the_quotes_cannot_identify_is_said(shape, cause):
    assert any(cause in warning for warning in jh.calibrate(surface(MODEL, **shape)).warnings)


@pytest.mark.slow
def test_the_public_loss(dax):
    loss = jh.Loss(dax)
    assert 104e4 * loss(DAX) == approx(177.233, abs=1e-3)
    assert np.sum(loss.residuals(MODEL) ** 2) == approx(loss(MODEL))
    bump = (loss(dataclasses.replace(DAX, rho=-0.6 + 1e-5)) - loss(dataclasses.replace(DAX, rho=-0.6 - 1e-5))) / 2e-5
    assert jax.jit(jax.grad(loss))(dataclasses.replace(DAX, rho=-0.6)).rho == approx(bump, rel=1e-4)


def test_a_chain_of_another_length_does_not_compile_again(caplog):
    jh.calibrate(surface(MODEL))
    with jax.log_compiles():
        jh.calibrate(surface(MODEL, maturities=(0.2, 0.4, 0.6, 1.5, 3.0), deviations=np.linspace(-2, 1.5, 40)))
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_barrier_quotes_join_a_calibration():
    contracts = option("call", 100, [0.5, 1.0], barrier=jh.Barrier(upper=130))
    barriers = jh.Quotes(option=contracts, market=MARKET, price=jh.price(contracts, MODEL, MARKET))
    fit = jh.calibrate([surface(MODEL), barriers])
    assert fit.converged and fit.quotes_used == 30
    np.testing.assert_allclose(parameters(fit.model), parameters(MODEL), rtol=1e-3)


def test_a_price_without_a_volatility_is_refused():
    with pytest.raises(ValueError, match="at index 1 .* no-arbitrage bounds"):  # noqa: RUF043
        jh.Quotes(option=option("call", [100, 50]), market=MARKET, price=[8, 10])


@pytest.mark.parametrize("fixed", [None, {"kappa": 3.0}])
@pytest.mark.parametrize("days", [[[30]], [[28], [35]]])
def test_one_expiry_is_held_to_a_flat_term_structure(fixed, days):
    strikes = [527.5, 560.46, 593.43, 626.4, 659.37, 692.34, 725.31, 758.28]
    vols, market = np.array([37.8, 34.2, 30.4, 27.8, 26.5, 25.9, 25.9, 26.1]) / 100, jh.Market(spot=659.37, rate=0.01)
    fit = jh.calibrate(
        jh.Quotes(option=option("put", strikes, np.array(days) / 365), market=market, implied_vol=vols), fixed=fixed
    )
    others = option("put", 659.37, [2 / 365, 1.0])
    np.testing.assert_allclose(
        jh.implied_vol(jh.price(others, fit.model, market, jh.Fourier()), others, market), 0.265, atol=0.05
    )
    assert (
        fit.converged
        and fit.model.kappa == approx(3 if fixed else 2, rel=1e-2)
        and "holds theta = v0" in fit.warnings[0]
    )


def test_a_poor_fit_says_what_to_try(dax):
    assert "--model bates" in jh.calibrate(dax).notes[-1]
    assert not jh.calibrate(surface(MODEL)).notes
