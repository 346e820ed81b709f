"""Train a neural network as the leverage of a stochastic-local model, through the PDE. It needs Equinox."""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import optax

import jaxheston as jh

jax.config.update("jax_enable_x64", True)

STEPS = int(sys.argv[1]) if sys.argv[1:] else 200
quotes = jh.sample_quotes()
spot, heston = float(quotes.market.spot), jh.calibrate(quotes, fixed={"kappa": 2.0, "sigma": 0.6}).model


class Leverage(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, level: jax.Array, time: jax.Array) -> jax.Array:
        deviations = jnp.log(level / spot) / jnp.sqrt(time + 0.02)
        return jnp.exp(self.network(jnp.stack([jnp.tanh(deviations), jnp.log(time + 0.02) / 2]))[0])


loss, optimizer = jh.Loss(quotes, method=jh.ADI(accuracy="fast")), optax.adam(optax.cosine_decay_schedule(0.02, STEPS))


def train(leverage: Leverage, state: optax.OptState) -> tuple[Leverage, optax.OptState, jax.Array]:
    value, slopes = eqx.filter_value_and_grad(lambda own: loss(jh.StochasticLocalVol(**vars(heston), leverage=own)))(
        leverage
    )
    updates, state = optimizer.update(slopes, state)
    return eqx.apply_updates(leverage, updates), state, value


leverage = Leverage(eqx.nn.MLP(2, 1, 16, 1, jnp.tanh, key=jax.random.key(0)))
state, compiled, errors = optimizer.init(eqx.filter(leverage, eqx.is_array)), eqx.filter_jit(train), []
for step in range(STEPS):
    leverage, state, value = compiled(leverage, state)
    errors.append(100 * float(value) ** 0.5)
    if step % 20 == 0:
        print(f"step {step}: RMSE {errors[-1]:.2f} points")
alone = 100 * float(jh.Loss(quotes)(heston)) ** 0.5
print(
    f"The leverage {'lowers' if errors[-1] < alone else 'raises'} the RMSE from {alone:.2f} to {errors[-1]:.2f} points."
)
