import gc
import os

import hypothesis
import jax
import pytest

os.environ.update(MPLBACKEND="agg", TQDM_DELAY="0")
# The tests spend their time compiling, and this halves it. Set it to 0 to test the code as shipped.
unoptimised = os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1") == "1"
jax.config.update("jax_disable_most_optimizations", unoptimised)
if unoptimised and jax.__version_info__ < (0, 11):
    # These releases have an older code generator too, which is three times as quick.
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
# Tracing makes many small objects and little garbage.
gc.set_threshold(100_000)
hypothesis.settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25
)
hypothesis.settings.load_profile("seeded")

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
    # Each compiled kernel holds memory mappings, and a process may have only so many.
    yield
    jax.clear_caches()
