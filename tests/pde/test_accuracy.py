"""Short axes, extrapolation and its estimate; and the problems on which a plain solver gives a wrong number."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import jaxheston as jh
from jaxheston import pde
from tests.support import approx, cir_bond, option

UNIT = np.linspace(0, 1, 101)


def heston_call(parameters):
    kappa, theta, sigma, rho = parameters

    def terms(t, s, v):
        mixed = {(0, 1): rho * sigma * v * s}
        return pde.Terms([v * s**2 / 2, sigma**2 * v / 2], [0.025 * s, kappa * (theta - v)], mixed, 0.025)

    spot = pde.Axis(pde.sinh_nodes(0, 800, 65, centre=100, width=20), upper=pde.Slope(1))
    variance = pde.Axis(pde.sinh_nodes(0, 1.5, 24, centre=0, width=0.02), order=4)
    return pde.solve(terms, [spot, variance], lambda s, v: jnp.maximum(s - 100, 0), UNIT[::5], extrapolate=True)


@pytest.mark.slow
def test_the_estimate_covers_the_error_under_random_heston_models():
    spots, solved = np.array([85.0, 100.0, 120.0]), jax.jit(heston_call)
    cases = [
        [1.5, 0.04, 0.3, -0.9],
        *np.random.default_rng(0).uniform([0.5, 0.02, 0.1, -0.9], [5, 0.1, 0.8, 0.3], (30, 4)),
    ]
    errors, estimates = [], []
    for own in np.array(cases):
        model = jh.Heston(v0=0.04, **dict(zip(("kappa", "theta", "sigma", "rho"), own, strict=True)))
        exact = jh.price(option("call"), model, jh.Market(spot=spots, rate=0.025), jh.Fourier())
        solution = solved(own)
        errors.append(np.abs(solution.at(spots, 0.04) - exact))
        estimates.append(solution.error(spots, 0.04))
    assert errors[0][1] < 1e-3 and np.median(errors) < 1e-3
    assert np.mean(np.less(errors, estimates)) > 0.95 and np.median(estimates) < 30 * np.median(errors)


@pytest.mark.slow
def test_nodes_of_order_4_may_gather_at_an_end():
    """A bond under Cox, Ingersoll and Ross's rate, against their formula. Half the cases break Feller's condition."""

    @jax.jit
    def bond(rates, kappa, theta, sigma):
        terms = pde.Terms([sigma**2 * rates / 2], [kappa * (theta - rates)], rate=rates)
        return pde.solve(terms, pde.Axis(rates, order=4), 1.0, 3 * UNIT).at(0.04)

    even, random = np.linspace(0, 1, 61), np.random.default_rng(0)
    for nodes in [even**power for power in (1.5, 2, 2.2, 2.5, 3)] + [np.sin(np.pi * even / 2) ** 2]:
        for kappa, theta, sigma in random.uniform([0.5, 0.01, 0.1], [4, 0.1, 1], (10, 3)):
            exact = cir_bond(0.04, kappa, theta, sigma, maturity=3)
            assert bond(5 * nodes, kappa, theta, sigma) == approx(exact, abs=1e-4)


@pytest.mark.slow
def test_an_axis_of_order_4():
    def error(count):
        x = np.linspace(0, np.pi, count)
        axes = [pde.Axis(x, pde.Value(0), pde.Value(0), order=4), pde.Chain([[0.0]])]
        terms = pde.Terms([1.0], rate=0.5)
        return np.abs(
            pde.solve(terms, axes, np.sin(x)[:, None], UNIT**2, damping=0, extrapolate=True).at(1.0, 0)
            - np.sin(1) / np.e**1.5
        )

    assert np.log2(error(11) / error(21)) > 3.6
    with pytest.raises(ValueError, match="may depend on no other coordinate"):
        pde.solve(lambda t, x, y: pde.Terms([1.0, x]), [pde.Axis(UNIT), pde.Axis(UNIT[::10], order=4)], 0.0, UNIT)


@pytest.mark.slow
@pytest.mark.parametrize("extrapolate", [False, True])
def test_a_digital_has_the_derivative_in_its_strike(extrapolate):
    s = pde.sinh_nodes(0, 400, 101, centre=100, width=20)

    def digital(strike):
        terms, axis = pde.Terms([0.02 * s**2]), pde.Axis(s)
        return pde.solve(terms, axis, lambda s: 1.0 * (s > strike), UNIT[::2], extrapolate=extrapolate).at(100)

    (price, slope), d = jax.value_and_grad(digital)(103.0), np.log(100 / 103) / 0.2 - 0.1
    assert slope == approx(-norm.pdf(d) / 103 / 0.2, rel=2e-3)
    assert price == approx(norm.cdf(d), abs=1e-5 if extrapolate else 0.02)


def test_a_steady_state_at_a_high_peclet_number_keeps_to_its_data():
    axis = pde.Axis(UNIT[::20], pde.Value(1), pde.Value(0))
    values = pde.solve(pde.Terms([0.1], [-2.5]), axis, 0.0, 20 * UNIT).values
    assert np.abs(values - np.array([1, 1, 1, 1, 0.9933, 0])).max() < 0.01 and values.max() < 1 + 1e-9


def test_a_pulse_leaves_through_a_slope():
    axis, pulse = pde.Axis(UNIT, pde.Value(0), pde.Slope(0)), 1.0 * (np.abs(UNIT - 0.3) < 0.1)
    values = pde.solve(pde.Terms([0.0], [-1.0]), axis, pulse, np.linspace(0, 2, 201), save=2 * UNIT[::10]).values
    assert values.min() > -1e-9 and values.max() < 1 + 1e-9 and values[2].max() > 0.9 and values[-1].max() < 1e-9


@pytest.mark.slow
def test_a_digital_under_a_dominant_drift_and_a_smooth_wave_without_diffusion():
    s = np.linspace(0, 200, 201)
    values = pde.solve(pde.Terms([(0.01 * s) ** 2 / 2], [0.1 * s], rate=0.1), pde.Axis(s), 1.0 * (s > 100), UNIT).values
    assert values.min() >= -1e-9 and values.max() == approx(np.exp(-0.1), abs=1e-5)

    def error(count):
        x = np.linspace(0, 1, count + 1)
        first, last = (np.exp(-(((x - centre) / 0.08) ** 2)) for centre in (0.3, 0.7))
        return np.abs(
            pde.solve(pde.Terms([0.0], [-1.0]), pde.Axis(x, pde.Value(0)), first, 0.4 * x, damping=0).values - last
        ).max()

    assert np.log2(error(200) / error(400)) == approx(2, abs=0.1)


@pytest.mark.slow
def test_margrabes_option_at_a_correlation_near_one():
    def terms(t, a, b):
        return pde.Terms([0.045 * a**2, 0.045 * b**2], mixed={(0, 1): 0.99 * 0.09 * a * b})

    axes = [pde.Axis(pde.sinh_nodes(0, 400, 101, centre=100, width=40))] * 2
    solution = pde.solve(terms, axes, lambda a, b: jnp.maximum(a - b, 0), UNIT[::2], extrapolate=True)
    error = abs(solution.at(100, 100) - 100 * (2 * norm.cdf(np.sqrt(0.0018) / 2) - 1))
    assert error < solution.error(100, 100) < 0.06


@pytest.mark.slow
def test_the_second_derivative_through_a_floor():
    """QuantLib's is 9.985."""

    def put(vol):
        s = pde.sinh_nodes(0, 400, 400, centre=100, width=10)
        terms, payoff = pde.Terms([(vol * s) ** 2 / 2], [0.05 * s], rate=0.05), jnp.maximum(100 - s, 0)
        return pde.solve(terms, pde.Axis(s), payoff, np.linspace(0, 1, 400), conditions=[pde.Floor(payoff)]).at(100)

    assert jax.hessian(put)(0.2) == approx(9.985, rel=0.05)


def test_a_saved_time_within_a_step_has_not_had_its_coupon():
    class Coupon(pde.Condition):
        def apply(self, time, values):
            return values + (jnp.abs(time - 0.5) < 1e-9)

    solution = pde.solve(
        pde.Terms([1.0]), pde.Axis(UNIT), 0.0, UNIT[::25], conditions=[Coupon()], save=[0, 0.45, 0.5, 0.6]
    )
    np.testing.assert_allclose(solution.at(0.5), [0, 0, 1, 1], atol=1e-12)


@pytest.mark.slow
def test_values_that_an_earlier_drift_brought_in_are_no_instability():
    """The drift points outward at first, and then inward. The slope grows by the exponential of its mean."""
    solution = pde.solve(lambda t, x: pde.Terms([1.0], [x * (40 - 60 * t) / 4]), pde.Axis(UNIT), UNIT, UNIT)
    assert solution.at(0.5) == approx(0.5 * np.exp(2.5), rel=1e-2)


WIDE = np.linspace(-4, 4, 201)
REFUSED = {
    "form no valid matrix": lambda: pde.solve(
        pde.Terms([1.0] * 3, mixed=dict.fromkeys([(0, 1), (0, 2), (1, 2)], -1.8)), [pde.Axis(UNIT[::25])] * 3, 0.0, UNIT
    ),
    "went unstable": lambda: pde.solve(
        pde.Terms([1.0]), pde.Axis(UNIT), 1.0 * (UNIT > 0.5), UNIT[::5], scheme=pde.Douglas(0.3)
    ),
    "grew far beyond its data": lambda: pde.solve(
        pde.Terms([0.0], [0.5 - UNIT], rate=100), pde.Axis(UNIT), 1 + UNIT, UNIT[::10], scheme=pde.Douglas(0.2)
    ),
    "smoothly spaced": lambda: pde.solve(
        pde.Terms([1.0]), pde.Axis(np.append(UNIT[:10], UNIT[10::10]), order=4), 0.0, UNIT
    ),
    "edge of axis 0, which is open": lambda: pde.solve(
        pde.Terms([0.5], [WIDE], rate=-1), pde.Axis(WIDE), norm.pdf(WIDE, 0.5, 0.5), 10 * UNIT
    ),
}


@pytest.mark.parametrize(
    "message", [*list(REFUSED)[:1], *(pytest.param(own, marks=pytest.mark.slow) for own in list(REFUSED)[1:])]
)
def test_a_wrong_number_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
