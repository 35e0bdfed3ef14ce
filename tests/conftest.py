"""The settings of JAX and XLA for all tests, and the choice of those that run optimised."""

import gc
import os

import hypothesis
import jax
import pytest

os.environ.update(MPLBACKEND="agg", TQDM_DELAY="0")
# The tests spend most of their time compiling, which is twice as fast without XLA's optimisations.
# `make test-optimised` sets this variable to 0. Processes that the tests start inherit it.
unoptimised = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1"
jax.config.update("jax_disable_most_optimizations", unoptimised)
# Dividing a program among compiler threads is extra work, and the tests already use every core.
flags = "--xla_cpu_parallel_codegen_split_count=1"
if unoptimised and jax.__version_info__ < (0, 11):
    # These releases also have an older code generator, which is three times as fast.
    flags += " --xla_cpu_use_fusion_emitters=false"
    # And they still optimise loops, which takes half of the time that remains.
    flags += " --xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops"
os.environ.setdefault("XLA_FLAGS", flags)
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes many small objects and little garbage, so frequent collections are wasted.
gc.set_threshold(100_000)
hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")

# These folders, files and tests get the marker `optimised`, as do the tests that declare it.
OPTIMISED = (
    # Round-off
    "tests/systems/test_particles.py::test_kepler_keeps_its_energy",
    "tests/systems/test_particles.py::test_the_iteration_leaves_no_drift",
    "tests/test_diffrax_adapter.py::test_a_pendulum_keeps_its_energy",
    # Devices and interruption
    "tests/sweeps/test_devices.py",
    "tests/sweeps/test_interrupt.py",
    # Code that reads or rewrites jaxprs
    "tests/tracing",
    "tests/sweeps/test_sweep.py::test_a_batch_holds_members",
)
# The slow tests of these files send more cases through the same readers of a user's energy, and
# would take too long optimised.
OPTIMISED_UNLESS_SLOW = (
    "tests/systems/test_energies.py",
    "tests/systems/test_hamiltonian_field.py",
    "tests/systems/test_traps.py",
)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        slow = item.get_closest_marker("slow")
        if item.nodeid.startswith(OPTIMISED if slow else OPTIMISED + OPTIMISED_UNLESS_SLOW):
            item.add_marker("optimised")
    # A test with a timeout of its own is very long. If it ran last, the other cores would be idle.
    items.sort(key=lambda item: item.get_closest_marker("timeout") is None)
    if not unoptimised and config.args_source == pytest.Config.ArgsSource.TESTPATHS:
        for start in OPTIMISED + OPTIMISED_UNLESS_SLOW:
            if not any(item.nodeid.startswith(start) for item in items):
                raise pytest.UsageError(f"No test matches {start}. Update it in tests/conftest.py.")


_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **_: event.endswith("backend_compile_duration") and _compiled.append(1)
)


@pytest.fixture
def compilations():
    """A list that gains an entry whenever XLA compiles anything."""
    _compiled.clear()
    return _compiled


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    # Each compiled kernel needs memory mappings, and the system limits their number in a process.
    yield
    jax.clear_caches()
