"""A hand-written Optax loop over the public loss."""

import jax
import jax.numpy as jnp
import optax

import jaxheston as jh

jax.config.update("jax_enable_x64", True)

loss = jh.Loss(jh.sample_quotes())
optimizer = optax.adam(0.05)


def to_model(x: jax.Array) -> jh.Heston:
    """Any five numbers give a valid model."""
    v0, kappa, theta, sigma = jnp.exp(x[:4])
    return jh.Heston(v0=v0, kappa=kappa, theta=theta, sigma=sigma, rho=jnp.tanh(x[4]))


@jax.jit
def step(x: jax.Array, state: optax.OptState) -> tuple[jax.Array, optax.OptState, jax.Array]:
    value, gradient = jax.value_and_grad(lambda x: loss(to_model(x)))(x)
    updates, state = optimizer.update(gradient, state)
    return optax.apply_updates(x, updates), state, value


x = jnp.array([-2.0, 1.0, -2.0, 0.0, -0.5])
state = optimizer.init(x)
for count in range(601):
    x, state, value = step(x, state)
    if count % 100 == 0:
        print(f"step {count:3}: RMSE {100 * jnp.sqrt(value):.4f} vol points")
print(jax.tree.map(float, to_model(x)))
