"""The package's own contracts. Importing them makes them known by name."""

from jaxheston._contracts.asian import Asian
from jaxheston._contracts.autocallable import Autocallable
from jaxheston._contracts.cliquet import Cliquet
from jaxheston._contracts.forward_start import ForwardStart
from jaxheston._contracts.option import Option
from jaxheston._contracts.variance_swap import VarianceSwap

__all__ = ["Asian", "Autocallable", "Cliquet", "ForwardStart", "Option", "VarianceSwap"]
