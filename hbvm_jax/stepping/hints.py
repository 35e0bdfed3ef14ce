"""What `solve` tells an enclosing `sweep` about itself.

A sweep sees only the jaxpr of the user's function. So, while one is being traced, each solve
leaves calls to these identities in it, and the sweep finds them by name.
"""

import jax
from jaxtyping import PyTree

#: True while a sweep traces its function. It is part of `jit`'s cache key.
in_sweep = jax.make_user_context(default_value=False)


@jax.jit
def hbvm_pace(value: PyTree) -> PyTree:
    """Marks the numbers that set how many steps are taken."""
    return value


@jax.jit
def hbvm_state(value: PyTree) -> PyTree:
    """Marks a state, whose size sets the size of a batch."""
    return value


@jax.jit
def hbvm_progress() -> None:
    """Marks a solve that asked for a bar."""


@jax.jit
def hbvm_throw() -> None:
    """Marks a solve that would have raised on failure."""
