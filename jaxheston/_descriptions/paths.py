"""The fields that pricing knows by where they lie among a contract, a model and a market."""

import enum


class Known(enum.StrEnum):
    """Each is equal to the `path` of its field. A flat rate has such a field, and a curve has its own."""

    STRIKE = "contract.strike"
    KIND = "contract.kind"
    MATURITY = "contract.maturity"
    VOLATILITY = "model.volatility"
    SPOT = "market.spot"
    RATE = "market.rate"
    DIVIDEND_YIELD = "market.dividend_yield"


def parameter_path(name: str) -> str:
    return f"model.{name}"
