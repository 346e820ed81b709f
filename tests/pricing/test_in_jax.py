"""The library's objects in the usual tools of a JAX program."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxheston as jh
from tests.contracts.own import CallableNote
from tests.models.test_factors import HULL_WHITE
from tests.support import FAST, MARKET, MODEL, approx, option, parameters

FLAT, KEY = jh.BlackScholes(volatility=0.2), jax.random.key(0)


@pytest.fixture(autouse=True)
def _as_a_user():
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


class Network(eqx.Module):
    layers: eqx.nn.MLP

    def __call__(self, spot, time):
        return jnp.exp(self.layers(jnp.stack([jnp.log(spot / 100), time]))[0] / 4) / 5


def network(seed):
    return Network(eqx.nn.MLP(2, 1, 4, 1, jnp.tanh, key=jax.random.key(seed)))


@pytest.mark.parametrize("label", [True, "frozen", len])
def test_mapping_over_the_leaves_keeps_the_structure(label):
    note = jh.Autocallable(initial=100, times=[1.0], memory=True)
    objects = MODEL, MARKET, option(["call", "put"]), note, CallableNote(strike=1, times=[1.0], coupon=1), HULL_WHITE
    for tree in (*objects, jh.LocalVol(volatility=network(0)), jh.sample_quotes()):
        assert jax.tree.structure(jax.tree.map(lambda _: label, tree)) == jax.tree.structure(tree)
    assert eqx.combine(*eqx.partition(MODEL, lambda leaf: leaf > 0.1)) == MODEL


def test_a_mask_freezes_a_parameter():
    mask = eqx.tree_at(lambda model: model.kappa, jax.tree.map(lambda _: False, MODEL), True)
    freeze = optax.masked(optax.set_to_zero(), mask)
    updates, _ = freeze.update(MODEL, freeze.init(MODEL))
    assert updates.kappa == 0 and updates.rho == MODEL.rho


@dataclasses.dataclass(frozen=True, kw_only=True)
class AnyPayoff(jh.Contract):
    maturity: float
    pays: Callable

    def rules(self):
        return jh.Rules(lambda date, state: self.pays(date.spot, 100.0), centre=100.0)


@pytest.mark.slow
@pytest.mark.parametrize("is_own_class", [False, True])
def test_a_payoff_that_closes_over_a_traced_value(is_own_class):
    def price(power):
        def pays(spot, strike):
            return (spot / strike) ** power

        return jh.price(AnyPayoff(maturity=1, pays=pays) if is_own_class else option(None, payoff=pays), FLAT, MARKET)

    def exact(power):
        return jnp.exp(-0.04 + power * 0.01 + 0.02 * power**2)

    np.testing.assert_allclose(jax.value_and_grad(price)(2.0), jax.value_and_grad(exact)(2.0), rtol=1e-4)
    whole_powers = jnp.arange(1, 3)  # traced, but without a derivative
    np.testing.assert_allclose(jax.vmap(price)(whole_powers), exact(whole_powers), rtol=1e-4)


@pytest.mark.slow
def test_a_network_has_a_gradient_and_new_weights_do_not_compile(caplog):
    model = jh.LocalVol(volatility=network(0))
    quotes = jh.Quotes(
        option=option(strike=np.linspace(80, 120, 9), maturity=[[0.5], [1]]), market=MARKET, implied_vol=0.25
    )
    loss, other = jh.Loss(quotes), jh.LocalVol(volatility=network(1))
    vols = jh.implied_vol(jh.price(quotes.option, model, MARKET), quotes.option, MARKET)
    assert loss(model) == approx(np.mean((vols - 0.25) ** 2), rel=1e-4)
    with jax.log_compiles():
        assert float(loss(other)) != float(loss(model))
    assert "Compiling" not in caplog.text

    def nudged(step):
        return loss(eqx.tree_at(lambda own: own.volatility.layers.layers[1].bias, model, replace_fn=lambda b: b + step))

    slope = eqx.filter_grad(loss)(model).volatility.layers.layers[1].bias[0]
    assert slope == approx((nudged(1e-3) - nudged(-1e-3)) / 2e-3, rel=1e-3)


@pytest.mark.first_in_ci
@pytest.mark.parametrize("bounds", [None, {"sigma": (0.1, 2.0)}], ids=["free", "on a bound"])
def test_a_price_through_a_fit_has_the_risk_to_each_quote(bounds):
    quotes = jh.sample_quotes()
    fit, put = jh.calibrate(quotes, bounds=bounds), option(strike=4000.0, maturity=0.7)

    def price(vols):
        loss = jh.Loss(jh.Quotes(option=quotes.option, market=quotes.market, implied_vol=vols))
        model = loss.minimise(MODEL, bounds=bounds)
        return jh.price(put, model, quotes.market, jh.Fourier()), model

    risk, model = jax.jit(jax.grad(price, has_aux=True))(quotes.implied_vol)
    np.testing.assert_allclose(parameters(model), parameters(fit.model), rtol=2e-3)
    expected = jh.quote_risk(put, fit, jh.Fourier())
    assert np.abs(risk - expected).max() < 0.01 * np.abs(expected).max()


def test_unconstrained_coordinates():
    space = jh.Unconstrained(MODEL, fixed=["kappa"], bounds={"rho": (-0.9, 0)})
    np.testing.assert_allclose(parameters(space.to_model(space.to_vector(MODEL))), parameters(MODEL))
    assert space.to_model(np.full(4, 1e3)).rho == approx(0, abs=1e-12)
    vector = np.array([0.3, -1.0, 0.5, 0.2])
    jacobian = jax.jacfwd(lambda z: jnp.stack([getattr(space.to_model(z), name) for name in space.names]))(vector)
    assert space.log_jacobian(vector) == approx(np.linalg.slogdet(jacobian)[1])


TIMES, PAYING = (
    np.array([0.0, 0.3, 0.6]),
    dataclasses.replace(MARKET, dividends=jh.Dividends(times=[0.3], amounts=[2.0])),
)
BATES = jh.Bates(**vars(MODEL), jump_intensity=1.0, jump_mean=-0.1, jump_std=0.1)


def note_along(paths):
    """The states and the discounted cash of NOTE, which is observed at 0.3 and 1."""
    called = (paths.spot[:, 1] >= 100)[:, None] & (TIMES > 0)
    return called, 103 * called * paths.discount[:, 1:2]


@pytest.mark.first_in_ci
@pytest.mark.parametrize("model", [MODEL, FLAT, BATES, HULL_WHITE], ids=lambda model: type(model).__name__)
@pytest.mark.parametrize("kind", ["note", "call", "asian"])
def test_discounted_values_and_payments_keep_their_mean(kind, model):
    paths, ended, paid, state = jh.simulate(model, PAYING, TIMES, key=KEY, paths=40_000), False, 0.0, None
    contract = option("call")
    if kind == "note":
        contract = jh.Autocallable(
            initial=100, times=[0.3, 1], autocall=1, coupon=0.03, coupon_barrier=1, knocked_in=True
        )
        ended, paid = note_along(paths)
    if kind == "asian":
        contract = jh.Asian(kind="put", strike=100, times=[0.3, 1])
        state = {"needed": np.where(TIMES > 0, 200 - paths.spot[:, 1:2], 100)}
    values = jh.value_function(contract, model, PAYING, TIMES, FAST)(paths.spot, state=state, **paths.factors)
    total = np.asarray(np.where(ended, 0, values * paths.discount) + paid)
    errors = total.mean(axis=0) - jh.price(contract, model, PAYING, FAST)
    np.testing.assert_array_less(np.abs(errors), 3.5 * total.std(axis=0) / 200 + 5e-3)


@pytest.mark.slow
def test_a_later_value_and_its_gradient_are_the_price_and_delta_then():
    values = jh.value_function(option(), MODEL, MARKET, [0.4, 1.0])
    later = jh.greeks(
        option(maturity=0.6),
        dataclasses.replace(MODEL, v0=0.09),
        jh.Market(spot=90, rate=0.04, dividend_yield=0.01),
        jh.Fourier(),
    )
    price, delta = jax.value_and_grad(lambda spot: values(spot, variance=0.09)[0])(90.0)
    np.testing.assert_allclose((price, delta), (later.price, later.delta), atol=1e-3)
    assert values(90.0)[1] == 0


@pytest.mark.slow
def test_simulate_has_pathwise_derivatives():
    def mean_square(volatility):
        spots = jh.simulate(
            jh.BlackScholes(volatility=volatility), jh.Market(spot=1.0), [1.0], key=KEY, paths=99_999, steps=2
        ).spot
        return jnp.mean(spots**2)

    assert jax.jit(jax.grad(mean_square))(0.2) == approx(0.4 * np.exp(0.04), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("exercise", ["european", "american"])
def test_a_loss_may_be_built_inside_a_trace(exercise):
    def loss(model):
        quotes = jh.Quotes(option=option(strike=[90.0, 100.0], exercise=exercise), market=MARKET, price=[3.0, 6.5])
        return jh.Loss(quotes, method=FAST if exercise == "american" else None)(model)

    in_scan = jax.lax.scan(lambda model, _: (model, loss(model)), MODEL, length=1)[1][0]
    assert in_scan > 0 and in_scan == approx(loss(MODEL))
