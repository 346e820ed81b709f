"""A contract, a model and a market together: their types, their precision and their validity."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._contracts.aged import Aged
from jaxheston._contracts.interface import Contract, outline
from jaxheston._contracts.rules import Rules
from jaxheston._contracts.several import is_on_several
from jaxheston._descriptions.dates import warn_of_mistakes
from jaxheston._descriptions.fields import Field, all_fields, batch_shape, leaves_of, map_fields
from jaxheston._descriptions.market import Market
from jaxheston._descriptions.markets import Markets
from jaxheston._descriptions.paths import Known
from jaxheston._descriptions.piecewise import Piecewise
from jaxheston._descriptions.pytree import AnyNumbers, Numbers
from jaxheston._descriptions.validation import check_names, check_type, is_traced
from jaxheston._models.interface import FactorModel, defines
from jaxheston._models.joint import Joint
from jaxheston._models.layout import layout_of


class Inputs(NamedTuple):
    """The names of its parts begin the path of every field, as in "market.spot"."""

    contract: Any
    model: FactorModel
    market: Any  # a Market, or Markets

    @property
    def outlined(self) -> tuple[Rules, FactorModel, Market]:
        """What a method is shown before any solve."""
        return outline(self.contract)._replace(maturity=self.contract.maturity), self.model, self.market


def prepared_inputs(contract: Contract, model: FactorModel, market: Market | Markets) -> Inputs:
    check_type("option", contract, Contract)
    check_type("model", model, FactorModel)
    contract = contract._prepared()
    if isinstance(market, Markets):
        return Inputs(contract, *prepared_assets(model, market, outline(contract)))
    if is_on_several(contract):
        check_type("For a contract on several assets, market", market, Markets)
    return Inputs(contract, *prepared_assets(model, market))


def prepared_assets(
    model: FactorModel, market: Market | Markets, rules: Rules | None = None
) -> tuple[FactorModel, Any]:
    """Those that the outline of a contract needs, or else all."""
    if isinstance(model, Joint):
        check_type("With a Joint, market", market, Markets)
    if not isinstance(market, Markets):
        check_type("market", market, Market)
        return model._prepared(), market._prepared()
    if not isinstance(model, Joint):
        if len(market.assets) > 1:
            raise TypeError(f"Several assets need Joint(models={{name: model, ...}}), got {type(model).__name__}.")
        model = Joint(dict.fromkeys(market.assets, model))
    names = None if rules is None else _names_in(rules, len(market.assets))
    if names is None:
        check_names("Joint.models", model.models, "Markets.assets", market.assets)
        check_names("Markets.assets", names := list(market.assets), "Joint.models", model.models)
    check_names("The contract", names, "Joint.models", model.models)
    check_names("The contract", names, "Markets.assets", market.assets)
    for name in market.quanto.keys() & set(names):
        if defines(model.models[name], "short_rate"):
            raise ValueError(f"{name!r} is a quanto, so its model cannot have a short rate, which would discount.")
    return model._prepared(names), market._prepared(names)


def _names_in(rules: Rules, assets: int) -> list[str] | None:
    """None if it is on all the market's assets."""
    if rules.underlying is None and assets > 1 and rules.needs_spot:
        raise ValueError(
            f"The market has {assets} assets, so the contract must say what its spot is. Wrap it in WorstOf, BestOf or "
            "Basket, or read only date.spots in its rules."
        )
    if "" in rules.reads or (rules.underlying is not None and rules.underlying.scales is None):
        return None
    return sorted({*rules.reads, *((rules.underlying and rules.underlying.scales) or ())}) or None


def one_contract(label: str, contract: Contract, model: FactorModel, market: Market | Markets) -> Inputs:
    inputs = prepared_inputs(contract, model, market)
    if shape := batch_shape(inputs):
        raise ValueError(f"{label} takes one contract, model and market, got a batch of the shape {shape}.")
    return inputs


def result_dtype(tree: Any) -> np.dtype:
    """float32 if the arrays that came in are all single precision, and otherwise JAX's default."""
    values, structure = jax.tree.flatten(tree)
    typed = [
        value.dtype
        for leaf, value in zip(leaves_of(structure), values, strict=True)
        if hasattr(value, "dtype") and leaf.path != Known.KIND and not getattr(value, "weak_type", False)
    ]
    single = typed and all(dtype.itemsize <= 4 for dtype in typed)
    return np.dtype(np.float32) if single else jnp.result_type(float)


def in_working_precision(tree: Any) -> Any:
    """Every number as an array of JAX's default float, so that equal shapes share a compilation."""
    dtype = jnp.result_type(float)
    return jax.tree.map(lambda leaf: (jnp if isinstance(leaf, jax.Array) else np).asarray(leaf, dtype), tree)


def check_dates(inputs: Inputs) -> None:
    """Warn of concrete lists of dates that look like a mistake."""
    if not any(leaf.declared.axes for leaf in leaves_of(jax.tree.structure(inputs))):
        return
    maturity = inputs.contract.maturity
    for field in all_fields(inputs._replace(contract=None) if isinstance(inputs.contract, Aged) else inputs):
        is_dates = field.is_list and field.declared.is_date and not isinstance(field.owner, Piecewise)
        is_dates = is_dates and not (field.declared.is_payment or field.name == "pay_times")
        if is_dates and not (is_traced(field.value) or is_traced(maturity)):
            label = f"{type(field.owner).__name__}.{field.name}"
            warn_of_mistakes(label, field.value, maturity, of_contract=field.path.startswith("contract."))


def consistency(tree: Any) -> list[Numbers]:
    """The masks of the rules that tie fields together, such as a lower barrier below the upper."""
    parts = tree if isinstance(tree, tuple) else (tree if isinstance(tree, dict) else vars(tree)).values()
    nested = filter(_is_description, parts)
    own = [tree._consistent()] if hasattr(tree, "_consistent") else []
    return own + [mask for part in nested for mask in consistency(part)]


def _is_description(value: Any) -> bool:
    return isinstance(value, dict) or (hasattr(type(value), "__dataclass_fields__") and not callable(value))


def sanitised(tree: Any) -> tuple[Any, jax.Array]:
    """Replace invalid numbers with harmless ones, and return the mask of valid elements.

    A NaN that entered a shared solve would spread to other elements, and to their gradients.
    """
    masks: list[AnyNumbers] = [jnp.array(True), *consistency(tree)]

    def replace(field: Field) -> AnyNumbers:
        value, declared = field.value, field.declared
        valid = declared.valid.contains(value)
        stand_in: AnyNumbers = declared.valid.example if declared.stand_in is None else declared.stand_in(len(value))
        if isinstance(field.owner, FactorModel) and field.name == layout_of(field.owner).lead:
            # It sizes the grid, which an invalid neighbour must not change.
            stand_in = jax.lax.stop_gradient(jnp.max(jnp.where(valid, value, 0.0)))
        if declared.tied:
            valid = valid & field.owner._consistent()
        masks.append(jnp.all(valid) if field.is_list else valid)
        harmless = jnp.where(valid, value, stand_in)
        return _in_place_of(jnp.broadcast_to(value, harmless.shape), jax.lax.stop_gradient(harmless))

    return map_fields(replace, tree), functools.reduce(jnp.logical_and, masks)


@jax.custom_jvp
def _in_place_of(original: jax.Array, replacement: jax.Array) -> jax.Array:
    """`replacement`, with the derivative of `original`, so that an invalid number can get a NaN gradient."""
    return replacement


_in_place_of.defjvp(lambda primals, tangents: (_in_place_of(*primals), tangents[0]))
