"""Write this folder's synthetic markets: a year of closes, and three chains on each of two days."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxheston as jh

FOLDER = Path(__file__).parent
DAYS = pd.bdate_range("2025-06-02", "2026-03-13")
NAMES, CURRENCIES, RATES = ("SPX", "RTY", "SX5E"), ("USD", "USD", "EUR"), {"USD": 0.04, "EUR": 0.02}
FIRST_CLOSES, VOLATILITIES, YIELDS = (5900, 2070, 5350), np.array([0.17, 0.23, 0.19]), (0.013, 0.012, 0.028)
CORRELATION = [[1, 0.8, 0.6], [0.8, 1, 0.55], [0.6, 0.55, 1]]
LAST_MOVES = [-0.02, -0.024, -0.018]
EXPIRIES = ("2026-06-19", "2026-09-18", "2027-03-19", "2028-03-17")


def closes():
    returns = (
        np.random.default_rng(11).multivariate_normal(np.zeros(3), CORRELATION, len(DAYS)) * VOLATILITIES / 252**0.5
    )
    returns[0], returns[-1] = 0, np.log1p(LAST_MOVES)
    return pd.DataFrame(FIRST_CLOSES * np.exp(returns.cumsum(axis=0)), pd.Index(DAYS, name="date"), NAMES).round(2)


def chain(day, market, volatility):
    model = jh.Heston(v0=volatility**2, kappa=1.5, theta=(volatility + 0.02) ** 2, sigma=0.5, rho=-0.65)
    years = np.repeat([(pd.Timestamp(expiry) - day).days / 365 for expiry in EXPIRIES], 9)
    strikes = np.round(market.spot * np.exp(0.2 * years**0.5 * np.tile(np.linspace(-2.4, 1.4, 9), 4)), -1)
    options = jh.Option(kind=np.where(strikes < market.spot, "put", "call"), strike=strikes, maturity=years)
    vols = jh.implied_vol(jh.price(options, model, market, jh.Fourier()), options, market)
    columns = {"expiry": np.repeat(EXPIRIES, 9), "strike": strikes, "kind": options.kind}
    return pd.DataFrame(columns | {"implied_vol": np.round(vols, 5)})


def write_day(day, spots, more_volatility, correlation):
    lines = [
        f"date = {day.date()}",
        'fixings = "closes.csv"',
        "rates = { USD = 0.04, EUR = 0.02 }",
        f'correlation = {{ "SPX/RTY" = {correlation}, "SPX/SX5E" = 0.6, "RTY/SX5E" = 0.55 }}',
        'quanto = { "SX5E/USD" = { volatility = 0.08, correlation = -0.3 } }',
    ]
    for name, currency, volatility, income in zip(NAMES, CURRENCIES, VOLATILITIES, YIELDS, strict=True):
        market, file = (
            jh.Market(spot=spots[name], rate=RATES[currency], dividend_yield=income),
            f"{name}-{day.date()}.csv",
        )
        chain(day, market, volatility + more_volatility).to_csv(FOLDER / file, index=False)
        lines += ["", f"[{name}]", f'chain = "{file}"', 'model = "local"', f'currency = "{currency}"']
        lines += [f"spot = {spots[name]}", f"dividend_yield = {income}"]
    (FOLDER / f"{day.date()}.toml").write_text("\n".join(lines) + "\n")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    table = closes()
    table.to_csv(FOLDER / "closes.csv")
    write_day(DAYS[-2], table.iloc[-2], 0.0, 0.8)
    write_day(DAYS[-1], table.iloc[-1], 0.01, 0.82)
