"""Which model is fitted, in which pieces, and from where."""

from collections.abc import Sequence

import numpy as np

from jaxheston._calibration.problem.parameters import as_vector, base_name, declarations, values_like
from jaxheston._calibration.quotes import volatilities
from jaxheston._calibration.quotes.quotes import Quotes, quoted_vols
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import unchecked
from jaxheston._models.interface import FactorModel, Smile
from jaxheston._models.layout import layout_of
from jaxheston._models.parameters import named_values, parameters_of, with_values

_MOST_PIECES = 10
_CLOSEST_BREAKS = 1.25  # as a ratio of times. A shorter piece moves too few prices to be told from its neighbours
_SCATTER, _SCATTER_OF_A_START = 1.4, 0.5  # of further starting points, in the log of a parameter


def outline(groups: Sequence[Quotes]) -> Smile | None:
    smiles = []
    for quotes in groups:
        vols, option = quoted_vols(quotes), quotes.option
        moneyness = np.log(option.strike / volatilities.forwards(option, quotes.market))
        for maturity in np.unique(option.maturity[vols > 0]):
            here = np.flatnonzero((option.maturity == maturity) & (vols > 0))
            near = here[np.argsort(np.abs(moneyness[here]))[: max(3, len(here) // 2)]]
            x = moneyness[near] - moneyness[near].mean()
            smiles.append((maturity, vols[near[0]], x @ vols[near] / (x @ x + 1e-12)))
    return Smile(*np.array(sorted(smiles)).T) if smiles else None


def breaks_at_expiries(maturities: np.ndarray) -> np.ndarray:
    """As many expiries as make good breaks, about evenly spread in the log of time."""
    expiries = np.unique(maturities)
    for ratio in _CLOSEST_BREAKS * 1.03 ** np.arange(200):
        chosen = [expiries[-1]]
        for expiry in expiries[::-1]:
            if expiry * ratio <= chosen[-1]:
                chosen.append(expiry)
        if len(chosen) <= _MOST_PIECES:
            break
    return np.array(chosen[:0:-1])


def first_model(
    kind: type[FactorModel], initial: FactorModel | None, breaks: np.ndarray | None, groups: Sequence[Quotes]
) -> FactorModel:
    """A model in the pieces that are to be fitted, with the values of `initial` or else a guess from the smiles."""
    given = {} if initial is None else {name: getattr(initial, name, None) for name in parameters_of(kind)}
    given = {name: value for name, value in given.items() if value is not None}
    model = kind(**(given if len(given) == len(parameters_of(kind)) else kind.guess(outline(groups)) | given))
    if breaks is None or not len(breaks):
        return model
    pieces = Piecewise(times=breaks, values=np.zeros(len(breaks) + 1))
    template = unchecked(model, **dict.fromkeys(kind.varied_by_breaks(), pieces))
    values = values_like(model, template)
    return with_values(template, np.array([values[name] for name in named_values(template)], float))


def scattered(model: FactorModel, count: int) -> list[np.ndarray]:
    """The model's own values and `count` − 1 points around them, the same on every run."""
    centre, points = as_vector(model), []
    names = parameters_of(type(model))
    for row in np.random.default_rng(0).uniform(-1, 1, (count - 1, len(names))):
        draws = dict(zip(names, row, strict=True))
        point = centre.copy()
        for at, (name, declared) in enumerate(declarations(model).items()):
            draw, (low, high) = draws[base_name(name)], declared.bounds
            if declared.logarithmic:
                point[at] *= np.exp(draw * (_SCATTER_OF_A_START if name in layout_of(model).fields else _SCATTER))
            else:
                point[at] = (low + high) / 2 + 0.85 * draw * min((high - low) / 2, 2 * abs(declared.guess))
        points.append(point)
    return [centre, *points]
