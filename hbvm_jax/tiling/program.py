"""A function, rewritten as passes over the grid; through its loops, and its derivative too."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
from jaxtyping import PyTree

from ..tracing import jaxprs
from .buffers import Buffers
from .graph import Graph, Operation, Role, Value
from .layout import Layout
from .passes import run_pass, whole
from .schedule import Pass, schedule

Result = TypeVar("Result")


def tiled(function: Callable[..., Result], layout: Layout) -> Callable[..., Result]:
    """The same function of pytrees of arrays, to round-off."""
    if layout.mesh is None and layout.tile is None:
        return function
    return lambda *args: _call(args, function=function, layout=layout)


@eqx.filter_custom_jvp
def _call(args: tuple[PyTree, ...], *, function: Callable[..., Any], layout: Layout) -> Any:
    return _Rewriter(layout, jaxprs.CALLS).call(function, *args)


@_call.def_jvp
def _call_jvp(primals: Any, tangents: Any, *, function: Callable[..., Any], layout: Layout) -> Any:
    def derivative(args: tuple[PyTree, ...], changes: tuple[PyTree, ...]) -> Any:
        return eqx.filter_jvp(lambda args: function(*args), (args,), (changes,))

    if layout.mesh is None:
        return derivative(*primals, *tangents)
    # Reverse mode would store every tile. It also needs the checkpoints, and a higher derivative
    # the custom rules.
    rewriter = _Rewriter(dataclasses.replace(layout, tile=None), {"jit", "closed_call"})
    return rewriter.call(derivative, *primals, *tangents)


@dataclasses.dataclass(frozen=True)
class _Rewriter:
    layout: Layout
    #: The primitives whose programs take their place.
    inlined: set[str]

    def call(self, function: Callable[..., Any], *args: PyTree) -> Any:
        program, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        outputs = self.evaluate(program, [], *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), map(self.layout.settled, outputs))

    def evaluate(self, program: Any, outer: Sequence[Value], *arrays: Any) -> list[Any]:
        """Its first inputs are values of an `outer` graph, which may still be deferred."""
        graph, constrained = Graph(self.layout, self.inlined), self.layout.constrained
        inputs = [graph.given(constrained(x)) for x in arrays]
        outputs = [graph.stored(value) for value in graph.read(program, [*outer, *inputs])]
        used = {*outputs, *(x for operation in graph.operations for x in operation.inputs)}
        buffers = Buffers([value for value in inputs if value not in used])
        for step in schedule(graph.operations, inputs, outputs, self.layout):
            if isinstance(step, Pass):
                run_pass(step, self.layout, buffers)
                continue
            if step.role is Role.CONTROL:
                results = self._control(step)
            elif step.eqn is not None and step.eqn.primitive.name == "fft":
                # Of a face or a line. XLA's own way to split a transform fails in float64.
                operand = self.layout.divided(self._whole(step.inputs[0]), None)
                results = [self.layout.divided(x, None) for x in step.apply([operand], None, 0)]
            else:
                results = step.apply([self._whole(x) for x in step.inputs], None, 0)
            for value, result in zip(step.outputs, results, strict=True):
                value.array = constrained(result)
            if step.role is Role.CONTROL:
                buffers.follow(step.outputs)
        return [self._whole(value) for value in outputs]

    def _whole(self, value: Value) -> Any:
        return self.layout.constrained(whole(value, self.layout))

    def _control(self, operation: Operation) -> Sequence[Any]:
        eqn, inputs = operation.eqn, operation.inputs
        if jaxprs.first_carried(eqn) == 0:
            params = jaxprs.with_programs(
                eqn.params, lambda x: functools.partial(self.evaluate, x, [])
            )
            return jaxprs.bind(eqn, [self._whole(x) for x in inputs], params)
        if eqn.primitive.name == "cond":
            branches = (
                functools.partial(self.evaluate, x, inputs[1:]) for x in eqn.params["branches"]
            )
            return jax.lax.switch(self._whole(inputs[0]), list(branches))
        for_test, for_body, carry = jaxprs.while_operands(eqn, inputs)
        return jax.lax.while_loop(
            lambda state: self.evaluate(eqn.params["cond_jaxpr"], for_test, *state)[0],
            lambda state: self.evaluate(eqn.params["body_jaxpr"], for_body, *state),
            [self._whole(x) for x in carry],
        )
