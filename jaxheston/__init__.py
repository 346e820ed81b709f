"""Differentiable Heston pricing, Greeks and calibration on JAX.

The names in `__all__` are the public interface. Each loads on first use, so that pricing does not
wait for Optax or pandas, and `jaxheston --help` does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_EXPORTS = {
    "_models.heston": ("Heston",),
    "_descriptions.market": ("Curve", "Dividends", "Market"),
    "_descriptions.contract": ("Barrier", "Bermudan", "Digital", "Option"),
    "_methods.fd.steppers.adi": ("ADI",),
    "_methods.fd.grid.presets": ("Grid",),
    "_methods.fd.steppers.method_of_lines": ("MethodOfLines",),
    "_methods.fd.steppers.componentwise": ("ComponentwiseSplitting",),
    "_methods.fd.steppers.explicit": ("Explicit", "RungeKuttaChebyshev"),
    "_methods.fd.steppers.crank_nicolson": ("CrankNicolson",),
    "_methods.fourier": ("Fourier",),
    "_methods.mc.monte_carlo": ("MonteCarlo",),
    "_pricing.prices": ("price",),
    "_pricing.sensitivities": ("Greeks", "greeks"),
    "_pricing.solution": ("ExerciseBoundary", "Solution", "solve"),
    "_pricing.implied": ("implied_vol",),
    "_batch.scenarios": ("scenarios",),
    "_batch.sharding": ("shard",),
    "_calibration.quotes.quotes": ("Quotes",),
    "_calibration.quotes.screening": ("Filters",),
    "_calibration.loss": ("Loss",),
    "_calibration.optimizer": ("levenberg_marquardt",),
    "_calibration.result": ("Fit",),
    "_calibration.fitting": ("calibrate", "calibrate_many"),
    "_files.quotes.reader": ("read_quotes", "sample_quotes"),
    "_files.fits": ("load_fit", "save_fit"),
    "_files.plots": ("plot_fit",),
    "_files.books.pricing": ("price_book",),
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULES)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if TYPE_CHECKING:
    from jaxheston._batch.scenarios import scenarios as scenarios
    from jaxheston._batch.sharding import shard as shard
    from jaxheston._calibration.fitting import calibrate as calibrate
    from jaxheston._calibration.fitting import calibrate_many as calibrate_many
    from jaxheston._calibration.loss import Loss as Loss
    from jaxheston._calibration.optimizer import levenberg_marquardt as levenberg_marquardt
    from jaxheston._calibration.quotes.quotes import Quotes as Quotes
    from jaxheston._calibration.quotes.screening import Filters as Filters
    from jaxheston._calibration.result import Fit as Fit
    from jaxheston._descriptions.contract import Barrier as Barrier
    from jaxheston._descriptions.contract import Bermudan as Bermudan
    from jaxheston._descriptions.contract import Digital as Digital
    from jaxheston._descriptions.contract import Option as Option
    from jaxheston._descriptions.market import Curve as Curve
    from jaxheston._descriptions.market import Dividends as Dividends
    from jaxheston._descriptions.market import Market as Market
    from jaxheston._files.books.pricing import price_book as price_book
    from jaxheston._files.fits import load_fit as load_fit
    from jaxheston._files.fits import save_fit as save_fit
    from jaxheston._files.plots import plot_fit as plot_fit
    from jaxheston._files.quotes.reader import read_quotes as read_quotes
    from jaxheston._files.quotes.reader import sample_quotes as sample_quotes
    from jaxheston._methods.fd.grid.presets import Grid as Grid
    from jaxheston._methods.fd.steppers.adi import ADI as ADI
    from jaxheston._methods.fd.steppers.componentwise import ComponentwiseSplitting as ComponentwiseSplitting
    from jaxheston._methods.fd.steppers.crank_nicolson import CrankNicolson as CrankNicolson
    from jaxheston._methods.fd.steppers.explicit import Explicit as Explicit
    from jaxheston._methods.fd.steppers.explicit import RungeKuttaChebyshev as RungeKuttaChebyshev
    from jaxheston._methods.fd.steppers.method_of_lines import MethodOfLines as MethodOfLines
    from jaxheston._methods.fourier import Fourier as Fourier
    from jaxheston._methods.mc.monte_carlo import MonteCarlo as MonteCarlo
    from jaxheston._models.heston import Heston as Heston
    from jaxheston._pricing.implied import implied_vol as implied_vol
    from jaxheston._pricing.prices import price as price
    from jaxheston._pricing.sensitivities import Greeks as Greeks
    from jaxheston._pricing.sensitivities import greeks as greeks
    from jaxheston._pricing.solution import ExerciseBoundary as ExerciseBoundary
    from jaxheston._pricing.solution import Solution as Solution
    from jaxheston._pricing.solution import solve as solve
else:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module 'jaxheston' has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"jaxheston.{_MODULES[name]}"), name)
        return globals()[name]
