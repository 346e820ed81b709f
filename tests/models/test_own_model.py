import dataclasses

import jax
import numpy as np
import pytest
from scipy.integrate import quad

import jaxheston as jh
from tests.models.kou import Kou
from tests.support import MARKET, MODEL, approx, option, parameters

KOU = Kou(**vars(MODEL), intensity=1.5, up=0.08, down=0.15)


def textbook_put():
    """Lewis's integral by quadrature, for a strike of 100 and a year."""
    v0, kappa, theta, sigma, rho = parameters(MODEL)

    def integrand(w):
        u = w - 0.5j
        beta = kappa - 1j * rho * sigma * u
        d = np.sqrt(beta**2 + sigma**2 * (u * u + 1j * u))
        g = (beta - d) / (beta + d)
        heston = kappa * theta * (beta - d - 2 * np.log((1 - g * np.exp(-d)) / (1 - g))) + v0 * (beta - d) * (
            1 - np.exp(-d)
        ) / (1 - g * np.exp(-d))
        jumps = 0.3 / (1 - 0.08j * u) + 0.7 / (1 + 0.15j * u) - 1 - 1j * u * (0.3 / 0.92 + 0.7 / 1.15 - 1)
        return np.exp(0.03j * w + heston / sigma**2 + 1.5 * jumps).real / (w * w + 0.25)

    return 100 * np.exp(-0.04) * (1 - np.exp(0.015) / np.pi * quad(integrand, 0, 400, epsabs=1e-12, limit=500)[0])


@pytest.mark.parametrize(("method", "tolerance"), [(jh.Fourier(), 1e-7), (jh.ADI(), 1e-3)], ids=["fourier", "adi"])
def test_it_is_priced(method, tolerance):
    assert jh.price(option(), KOU, MARKET, method) == approx(textbook_put(), abs=tolerance)


def test_it_is_calibrated_saved_and_validated(tmp_path):
    maturities = np.array([[0.05], [0.25], [1.0], [2.0]])
    contracts = option(strike=100 * np.exp(0.25 * np.sqrt(maturities) * np.linspace(-3, 2, 12)), maturity=maturities)
    quotes = jh.Quotes(option=contracts, market=MARKET, price=jh.price(contracts, KOU, MARKET, jh.Fourier()))
    jh.save_fit(jh.calibrate(quotes, model=Kou), tmp_path / "fit.json")
    fit = jh.load_fit(tmp_path / "fit.json")
    assert fit.converged and type(fit.model) is Kou
    np.testing.assert_allclose(jax.tree.leaves(fit.model), jax.tree.leaves(KOU), rtol=1e-3)
    with pytest.raises(ValueError, match=r"Kou\.up must be in"):
        dataclasses.replace(KOU, up=0.6)
