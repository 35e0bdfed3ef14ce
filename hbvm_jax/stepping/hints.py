"""What `solve` tells an enclosing `sweep` about itself.

A sweep sees only the jaxpr of the user's function. So, while one is being traced, each solve
leaves marks in it: calls to jitted identities, which the sweep finds by name.
"""

import functools
from collections.abc import Callable

import jax
from jaxtyping import PyTree

#: True while a sweep traces its function. It is part of `jit`'s cache key.
in_sweep = jax.make_user_context(default_value=False)

PACE = "hbvm_pace"  # on the numbers that set how many steps are taken
STATE = "hbvm_state"  # on a state, whose size sets the size of a batch
PROGRESS = "hbvm_progress"  # the solve asked for a bar
THROW = "hbvm_throw"  # the solve would have raised on failure


@functools.cache
def marker(name: str) -> Callable[..., PyTree]:
    def identity(*values: PyTree) -> PyTree:
        return values

    identity.__name__ = name
    return jax.jit(identity)
