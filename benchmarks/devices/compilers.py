"""The real compilers for an H100 and a TPU v5e, which run without the hardware.

The first comes with the `compilers` extra, and the second with `jax[tpu]`.
"""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax.experimental import topologies

from jaxheston._calibration.optimisers import minimise
from jaxheston._execution.devices import device_mesh
from jaxheston._execution.programs import release_programs
from jaxheston._numerics import platforms

H100_BYTES = 84_942_979_072
# The figures that XLA publishes for the card.
_H100 = f"""gpu_device_info {{
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048 core_count: 132 fpus_per_core: 128
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535 clock_rate_ghz: 1.98
  memory_bandwidth: 3352320000000 l2_cache_size: 52428800 device_memory_size: {H100_BYTES}
  registers_per_core_limit: 65536 registers_per_block_limit: 65536 cuda_compute_capability {{ major: 9 }} }}
platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }} device_description_str: "NVIDIA H100 80GB HBM3"
"""
# Without these, libtpu would ask the network where it is, and only one process could load it.
_OFFLINE_TPU = {
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_SKIP_MDS_QUERY": "1",
    "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",
}
_MEMORY = {"cuda": H100_BYTES, "tpu": 16 * 2**30}


@functools.cache
def _device(platform: str) -> Any:
    if platform == "cuda":
        return topologies.get_topology_desc(platform="cuda", target_config=_H100, topology="1x1x1").devices[0]
    os.environ.update(_OFFLINE_TPU)
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]


@contextlib.contextmanager
def planning_for(platform: str) -> Iterator[None]:
    """Inside it, batches are laid out as they are on that device."""
    with (
        mock.patch.object(platforms, "platform_in_use", lambda: platform),
        mock.patch.object(minimise, "device_mesh", lambda: device_mesh(jax.devices()[:1])),
        mock.patch.object(platforms, "_device_memory", lambda: _MEMORY[platform]),
    ):
        yield


def compile_for(platform: str, function: Callable[..., Any], *arguments: Any, planned: bool = True) -> Any:
    """`function` compiled for "cuda" or "tpu", and `planned` as if that were the device in use."""
    sharding = jax.sharding.SingleDeviceSharding(_device(platform))

    def described(leaf: Any) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(jax.typeof(leaf).shape, jax.typeof(leaf).dtype, sharding=sharding)

    jax.clear_caches()  # what was traced for another platform has that one's layout
    release_programs()
    with planning_for(platform) if planned else contextlib.nullcontext():
        return jax.jit(function).lower(*jax.tree.map(described, arguments)).compile()
