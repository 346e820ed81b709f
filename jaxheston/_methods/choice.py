"""Which method prices a contract on `Markets`."""

from jaxheston._contracts.rules import Rules
from jaxheston._descriptions.market import Market
from jaxheston._methods.fd.adi import ADI
from jaxheston._methods.fd.several.adi import SeveralADI, count_dimensions, obstacle
from jaxheston._methods.mc.monte_carlo import MonteCarlo
from jaxheston._methods.method import Method
from jaxheston._models.interface import FactorModel

_MOST_DIMENSIONS = 3
_MOST_WORK = 2e8  # nodes times steps, beyond which paths are quicker


def default_method(rules: Rules, model: FactorModel, market: Market) -> Method:
    """A grid would not smooth what rules make of single assets."""
    if rules.reads or obstacle(rules, model, market) or count_dimensions(model) > _MOST_DIMENSIONS:
        return MonteCarlo()
    hints = SeveralADI()._hints(rules, model, market)
    return ADI() if hints.nodes * hints.steps <= _MOST_WORK else MonteCarlo()


def for_markets(method: Method) -> Method:
    if isinstance(method, ADI):
        return SeveralADI(**vars(method))
    if not isinstance(method, MonteCarlo):
        raise ValueError(f"{type(method).__name__} cannot price several assets or a quanto. Use ADI() or MonteCarlo().")
    return method
