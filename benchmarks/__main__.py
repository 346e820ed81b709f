"""`python -m benchmarks [SECTION ...]`. Nothing else should be running."""

import importlib
import os
import sys

import jax
import QuantLib as ql

import jaxheston as jh
from jaxheston._execution.programs import release_programs

SECTIONS = (
    "against_quantlib",
    "presets",
    "kernel",
    "everyday",
    "cold_start",
    "calibration",
    "models",
    "contracts",
    "factors",
    "several",
    "equations",
    "derivatives",
    "desk",
    "batches",
    "methods",
    "estimates",
)

os.environ["JAXHESTON_CACHE"] = "0"  # a first call is cold, unless a section names a cache
jax.config.update("jax_enable_x64", True)
jh.show_progress(False)
if unknown := set(sys.argv[1:]) - set(SECTIONS):
    sys.exit(f"There is no section {unknown.pop()!r}. The sections are {', '.join(SECTIONS)}.")
print(f"JAX {jax.__version__} on {jax.devices()[0].device_kind}, {os.cpu_count()} cores, QuantLib {ql.__version__}")
for section in sys.argv[1:] or SECTIONS:
    print(f"\n{section}")
    importlib.import_module(f"benchmarks.{section}").run()
    release_programs()
    jax.clear_caches()
