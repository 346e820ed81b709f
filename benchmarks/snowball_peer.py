"""The snowball of tests/data/contracts.jsonl in quantark, which `pip install quantark==0.5.5` provides."""

import datetime

from quantark.asset.equity.engine.pde.snowball_vol_pde_solvers import HestonSnowballPDESolver
from quantark.asset.equity.product.option.snowball_config import BarrierConfig, PayoffConfig
from quantark.asset.equity.product.option.snowball_option import SnowballOption
from quantark.param import ContinuousDividendYield, FlatRateCurve, FlatVolSurface, SpotQuote
from quantark.priceenv import PricingEnvironment
from quantark.volmodels.heston import HestonParams

import jaxheston as jh


def price(note: jh.Autocallable, model: jh.Heston, market: jh.Market, sizes: tuple[int, int, int]) -> float:
    """On so many spots, variances and steps. Its coupon is a yearly rate, and the first two months cannot call."""
    levels = BarrierConfig(
        ko_barrier=float(note.autocall[-1] * note.initial),
        ko_rate=12 * note.coupon,
        ko_observation_dates=note.times[2:].tolist(),
        ki_barrier=note.knock_in * note.initial,
        ki_observation_dates=note.monitoring.tolist(),
    )
    snowball = SnowballOption(
        initial_price=note.initial,
        strike=note.initial,
        barrier_config=levels,
        payoff_config=PayoffConfig(rebate_rate=note.bonus),
        contract_multiplier=1.0,
        maturity=1.0,
    )
    environment = PricingEnvironment(
        spot_quote=SpotQuote(spot=market.spot),
        vol_surface=FlatVolSurface(volatility=model.v0**0.5),
        rate_curve=FlatRateCurve(rate=market.rate),
        div_yield=ContinuousDividendYield(div_yield=market.dividend_yield),
        valuation_date=datetime.datetime(2026, 1, 2),
    )
    solver = HestonSnowballPDESolver(HestonParams(**vars(model)), n_x=sizes[0], n_v=sizes[1], n_t=sizes[2])
    return solver.price(snowball, environment)
