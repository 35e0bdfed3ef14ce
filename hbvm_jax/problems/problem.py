import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from ..methods import HBVM, Method
from ..results import Solution
from ..stepping import solve
from ..systems import System


@dataclasses.dataclass(frozen=True)
class Problem:
    """A system, its initial state, and settings that solve it well.

    Attributes:
        system: The equation.
        y0: The initial state.
        t_span: The interval.
        h: A suitable step, or None if the steps should be chosen by `tol`.
        method: A suitable method. For a named problem, `solve` leaves it out if given a `tol`.
        tol: A suitable tolerance, if `h` is None.
        exact: The exact state as a function of t, or None if it is not known.
    """

    system: System
    y0: PyTree = dataclasses.field(repr=False)
    t_span: tuple[float, float]
    h: float | None
    method: Method = HBVM(12, 6)
    tol: float | None = None
    exact: Callable[[Any], PyTree] | None = dataclasses.field(default=None, repr=False)
    #: The catalogue's own method, which was picked for the problem's `h` or `tol` and no other.
    _tuned: Method | None = dataclasses.field(default=None, repr=False, compare=False, kw_only=True)

    def solve(self, **options: Any) -> Solution:
        """`hbvm_jax.solve` with this problem's settings, and `options` in place of any of them."""
        step = {} if {"h", "tol"} & options.keys() else {"h": self.h, "tol": self.tol}
        chosen = not step and options.get("h") is None
        method = None if chosen and self.method is self._tuned else self.method
        settings = {"t_span": self.t_span, "method": method, **step, **options}
        return solve(self.system, self.y0, **settings)

    def error(self, solution: Solution) -> Float[Array, " times"]:
        """The largest error in u, ψ or q at each saved time."""
        if self.exact is None:
            raise ValueError("This problem has no exact solution: compare with a finer run.")
        exact = jax.jit(jax.vmap(self.exact))(solution.ts)
        difference = jax.tree.leaves(solution.ys)[0] - jax.tree.leaves(exact)[0]
        return jnp.max(jnp.abs(difference).reshape(len(difference), -1), axis=1)
