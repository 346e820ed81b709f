"""One level from the spots of several assets. Those run along a first axis, in the order of their names."""

from collections.abc import Iterator, Mapping, Sequence
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxheston._descriptions.pytree import AnyNumbers, Numbers

_RANKS = 3  # of the assets, that a regression tells apart


class Spots(dict[str, Any]):
    """By name."""

    def __missing__(self, name: str) -> Any:
        raise ValueError(f"A rule reads date.spots[{name!r}], but the market's assets are: {', '.join(self)}.")


class AnySpots(Mapping[str, Any]):
    """For tracing rules before the assets are known. It notes the names that they read, and "" if they list them."""

    def __init__(self, spot: jax.Array) -> None:
        self._spot, self.read = spot, list[str]()

    def __getitem__(self, name: str) -> jax.Array:
        self.read.append(name)
        return self._spot + len(self.read)

    def __iter__(self) -> Iterator[str]:
        self.read.append("")
        return iter(["", ""])

    def __len__(self) -> int:
        return 2


class Underlying(NamedTuple):
    """The "worst" or the "best" of the spots times their `scales`, or for a "basket" the sum."""

    kind: str
    scales: Mapping[str, AnyNumbers] | None  # None is 1 for every asset
    names: Sequence[str] = ()  # of the market's assets, once that is known

    def _scaled(self, spots: AnyNumbers, xp: ModuleType = jnp) -> tuple[jax.Array, np.ndarray]:
        """Of the assets that count, and their places."""
        if self.scales is None:
            return spots, np.arange(len(spots))
        places = np.array([at for at, name in enumerate(self.names) if name in self.scales])
        scales = xp.stack([self.scales[self.names[at]] for at in places]).reshape(-1, *(1,) * (spots.ndim - 1))
        return scales * (spots if len(places) == len(spots) else spots[places]), places

    def level(self, spots: Numbers, xp: ModuleType = jnp) -> jax.Array:
        combine: Any = {"worst": xp.min, "best": xp.max, "basket": xp.sum}[self.kind]
        return combine(self._scaled(spots, xp)[0], axis=0)

    def short_leg(self, spots: jax.Array) -> jax.Array:
        """What the assets with negative weights take from the level."""
        scaled, _ = self._scaled(spots)
        return jnp.sum(jnp.maximum(-scaled, 0.0), axis=0)

    def in_logs(self, logs: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The log of the level, and its slope in the log of each spot."""

        def log_level(logs: jax.Array) -> jax.Array:
            return jnp.log(jnp.maximum(self.level(jnp.exp(logs)), 1e-15))

        value, pull_back = jax.vjp(log_level, logs)
        return value, pull_back(jnp.ones_like(value))[0]

    def regressors(self, spots: jax.Array, factors: jax.Array) -> list[jax.Array]:
        """What says most of the future beside the level, from the spots and a factor of each."""
        scaled, places = self._scaled(spots)
        if self.kind == "basket":
            by_factor = jnp.sum(jnp.abs(scaled) * factors[places], axis=0) / jnp.sum(jnp.abs(scaled), axis=0)
            return [jnp.sqrt(jnp.sum(scaled**2, axis=0)), by_factor, *scaled[: min(len(places) - 1, _RANKS)]]
        left, ranked = scaled if self.kind == "worst" else -scaled, []
        for _ in range(min(len(places), _RANKS)):  # sorting would take a CPU far longer
            first = jnp.min(left, axis=0)
            is_first = np.arange(len(left))[:, None] == jnp.argmin(left, axis=0)[None]
            ranked.append((first, jnp.sum(is_first * factors[places], axis=0)))
            left = jnp.where(is_first, jnp.inf, left)
        return [level for level, _ in ranked[1:]] + [factor for _, factor in ranked[:2]]
