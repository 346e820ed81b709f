"""JAX's settings for a command. The library itself changes none."""

import contextlib
import os
import warnings

import jaxheston as jh


def configure_jax(single_precision: bool = False, every_core: bool = False) -> None:
    """The precision, the cache of programs, and if asked a device for each core."""
    import jax

    from jaxheston._execution.cores import usable_cores

    if (
        every_core
        and jax.config.values["jax_num_cpu_devices"] < 0
        and "device_count" not in os.environ.get("XLA_FLAGS", "")
    ):
        with contextlib.suppress(RuntimeError):  # inside a program that has already used JAX
            jax.config.update("jax_num_cpu_devices", usable_cores())
    declined = os.environ.get("JAX_ENABLE_X64", "").lower() in ("0", "false", "off", "no")
    jax.config.update("jax_enable_x64", not (single_precision or declined or jax.default_backend() == "tpu"))
    warnings.simplefilter("ignore", jh.PrecisionWarning)  # here it is always asked for
    jh.enable_cache()
