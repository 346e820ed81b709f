"""Coordinates without bounds for a model's parameters, for other optimisers and for samplers."""

from collections.abc import Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxheston._calibration.problem.parameters import as_vector, box_and_held, linear
from jaxheston._models.interface import FactorModel, check_one_model
from jaxheston._models.parameters import named_values, with_values
from jaxheston._numerics.promotion import with_default_promotion


class Unconstrained:
    """A smooth one-to-one map between vectors of any real numbers and models within their bounds.

    Each parameter, or the log of a positive one, is middle + half·tanh(z/half), so z moves it on its own scale.

    Args:
        template: a model. It gives the type, the pieces, any leverage, and the values of what `fixed` names.
        bounds: as for `calibrate`, whose defaults it shares.
        fixed: likewise.

    Attributes:
        names: of the parameters in a vector.

    Examples:
        >>> from jaxheston import Heston
        >>> space = Unconstrained(Heston(v0=0.04, kappa=2, theta=0.04, sigma=0.5, rho=-0.5), fixed=["kappa"])
        >>> space.names, float(space.to_model(jnp.zeros(4)).kappa)
        (('v0', 'theta', 'sigma', 'rho'), 2.0)
    """

    def __init__(
        self,
        template: FactorModel,
        *,
        bounds: Mapping[str, tuple[float, float]] | None = None,
        fixed: Mapping[str, float] | Collection[str] | None = None,
    ) -> None:
        check_one_model("template", template)
        self._template, (self._box, self._held) = template, box_and_held(template, bounds, fixed)
        self._free = np.flatnonzero(self._box.free)
        self.names = tuple(np.array(list(named_values(template)))[self._free].tolist())

    @with_default_promotion
    def to_vector(self, model: FactorModel) -> jax.Array:
        """A parameter on or beyond a bound counts as just inside it."""
        box, free = self._box, self._free
        share = (linear(as_vector(model, jnp), box.logs, jnp)[free] - box.middle[free]) / box.half[free]
        return box.half[free] * jnp.arctanh(jnp.clip(share, -1 + 1e-6, 1 - 1e-6))

    @with_default_promotion
    def to_model(self, vector: ArrayLike) -> FactorModel:
        given = jnp.where(self._held, as_vector(self._template, jnp), self._box.lower)
        return with_values(self._template, given.at[self._free].set(self._parameters(vector)))

    @with_default_promotion
    def log_jacobian(self, vector: ArrayLike) -> jax.Array:
        """What a sampler adds to a log-density in the parameters, to get that of the vector."""
        vector = jnp.asarray(vector, float)
        return jnp.sum(jnp.log(jax.jvp(self._parameters, (vector,), (jnp.ones_like(vector),))[1]))

    def _parameters(self, vector: ArrayLike) -> jax.Array:
        if np.shape(vector) != self._free.shape:
            raise ValueError(f"The vector needs an entry for each of {', '.join(self.names)}, got {np.shape(vector)}.")
        middle, half, logs = (part[self._free] for part in self._box[2:])
        scaled = middle + half * jnp.tanh(jnp.asarray(vector) / half)
        return jnp.where(logs, jnp.exp(scaled), scaled)
