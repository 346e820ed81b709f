import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxheston._execution.devices import device_mesh
from jaxheston._execution.executor import Spread, map_rows


@pytest.mark.parametrize("count", [1, 7])
@pytest.mark.parametrize("at_once", [None, 3, 16])
@pytest.mark.parametrize("on_mesh", [False, True])
def test_every_spread_gives_each_rows_results_and_their_gradient(count, at_once, on_mesh):
    rows, spread = np.arange(1.0, count + 1), Spread(device_mesh() if on_mesh else None, at_once)

    def results(scale):
        return map_rows(lambda row, scale: (scale * row**2, jnp.zeros(0)), jnp.asarray(rows), scale, spread)

    squares, nothing = jax.jit(results)(2.0)
    assert squares.tolist() == (2 * rows**2).tolist() and nothing.shape == (count, 0)
    assert jax.jit(jax.grad(lambda scale: results(scale)[0].sum()))(2.0) == np.sum(rows**2)
