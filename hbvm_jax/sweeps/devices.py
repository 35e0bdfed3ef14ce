"""Run batches on the cores of one device, on several devices, or on several machines.

XLA cannot cancel a program, and one that is left running holds the threads that the next program
needs, and crashes or hangs the process when it exits. So on a CPU the loops of a batch watch a
flag in memory, which an interrupted sweep sets; and Python never exits under a running batch.
"""

import atexit
import contextlib
import functools
import os
import queue
import sys
import threading
import time
from collections.abc import Callable, Generator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.extend import core
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from ..support.staging import Staged
from .members import Members
from .schedule import Batch

Leaves = list[np.ndarray]

# How long an interrupted sweep waits for its running batches.
_SECONDS_TO_FINISH = 1.0
# A loop reads another copy of the flag at each turn, or a compiler would read it only once.
_FLAG_COPIES = 64
# XLA shares the memory of a NumPy array only if it is aligned to this many bytes.
_ALIGNMENT = 64
# Scans up to this length, such as those over a method's stages, run to their end.
_SHORT_SCAN = 32
# Primitives that only call their jaxpr, once nothing is left to differentiate.
_CALLS = {"jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"}


def choose_devices(devices: Sequence[Any] | None) -> list[Any]:
    if devices is None:
        return jax.devices()
    chosen: list[Any] = list(devices) if np.iterable(devices) else [devices]
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(f"devices must be a list taken from jax.devices(); got {devices!r}.")
    return chosen


def spans_processes(devices: list[Any]) -> bool:
    return len({device.process_index for device in devices}) > 1


def count_workers(devices: list[Any]) -> int:
    """One batch a core on a lone CPU device: XLA runs a loop of small operations on one thread."""
    if len(devices) > 1 or devices[0].platform != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _may_last(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name == "while" or (name == "scan" and eqn.params["length"] > _SHORT_SCAN):
        return True
    return any(_may_last(e) for inner in core.jaxprs_in_params(eqn.params) for e in inner.eqns)


def _call_stoppably(flag: Array, program: Any, *inputs: Any) -> list[Any]:
    """Evaluate a jaxpr. Once `flag` is set its loops end early, and the results mean nothing."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", [])
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *inputs], strict=True))

    def read(atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else values[atom]

    for eqn in jaxpr.eqns:
        with eqn.ctx.manager:
            outputs = _apply(flag, eqn, [read(atom) for atom in eqn.invars])
        values.update(zip(eqn.outvars, outputs, strict=True))
    return [read(atom) for atom in jaxpr.outvars]


def _apply(flag: Array, eqn: Any, inputs: list[Any]) -> Sequence[Any]:
    name, params = eqn.primitive.name, eqn.params
    if _may_last(eqn):
        if name == "while":
            return _while(flag, eqn, inputs)
        if name == "scan" and params["length"]:
            return _scan(flag, eqn, inputs)
        # A branch for another platform must stay marked as such.
        if name == "cond" and not params.get("branches_platforms"):
            branches = [functools.partial(_call_stoppably, flag, b) for b in params["branches"]]
            return jax.lax.switch(inputs[0], branches, *inputs[1:])
        if name in _CALLS:
            return _call_stoppably(flag, params.get("call_jaxpr", params.get("jaxpr")), *inputs)
    outputs = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(params))
    return outputs if eqn.primitive.multiple_results else [outputs]


def _loop(flag: Array, goes_on: Callable[..., Any], body: Callable[..., Any], state: Any) -> Any:
    """A `while_loop` that also ends at `flag`. Both functions take the turn and the state."""
    return jax.lax.while_loop(
        lambda c: goes_on(*c) & (flag.at[c[0] % _FLAG_COPIES].get(mode="promise_in_bounds") == 0),
        lambda c: (c[0] + 1, body(*c)),
        (jnp.zeros((), int), state),
    )[1]


def _while(flag: Array, eqn: Any, inputs: list[Any]) -> list[Any]:
    params = eqn.params
    i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    test = functools.partial(_call_stoppably, flag, params["cond_jaxpr"], *inputs[:i])
    body = functools.partial(_call_stoppably, flag, params["body_jaxpr"], *inputs[i:j])
    if shape := params["cond_jaxpr"].out_avals[0].shape:
        # A loop under vmap runs until its last member ends, and holds the others still.
        def held(_: Array, state: list[Any]) -> list[Any]:
            (active,), axes = test(*state), range(len(shape))
            return [
                jax.lax.select(jax.lax.broadcast_in_dim(active, jnp.shape(old), axes), new, old)
                for new, old in zip(body(*state), state, strict=True)
            ]

        return _loop(flag, lambda _, state: test(*state)[0].any(), held, inputs[j:])
    return _loop(flag, lambda _, state: test(*state)[0], lambda _, state: body(*state), inputs[j:])


def _scan(flag: Array, eqn: Any, inputs: list[Any]) -> list[Any]:
    body, length = eqn.params["jaxpr"], eqn.params["length"]

    # Releases of JAX describe the operands differently, but in all the scanned ones gain an axis.
    def unscanned(outer: list[Any], inner: list[Any]) -> int:
        return sum(a.aval.ndim == b.ndim for a, b in zip(outer, inner, strict=True))

    carried, j = unscanned(eqn.outvars, body.out_avals), unscanned(eqn.invars, body.in_avals)
    i = j - carried

    def advance(turn: Array, state: list[Any]) -> list[Any]:
        at = length - 1 - turn if eqn.params["reverse"] else turn
        rows = [jax.lax.dynamic_index_in_dim(x, at, keepdims=False) for x in inputs[j:]]
        new = _call_stoppably(flag, body, *inputs[:i], *state[:carried], *rows)
        pairs = zip(state[carried:], new[carried:], strict=True)
        return new[:carried] + [jax.lax.dynamic_update_index_in_dim(*p, at, 0) for p in pairs]

    stacks = [jnp.zeros(var.aval.shape, var.aval.dtype) for var in eqn.outvars[carried:]]
    return _loop(flag, lambda turn, _: turn < length, advance, inputs[i:j] + stacks)


@functools.partial(jax.jit, static_argnums=(3, 4))
def evaluate(
    function: Staged, flag: Array | None, arguments: list[Array], width: int, mesh: Mesh
) -> list[Array]:
    """The leaves of `function` for `width` members on each device of `mesh`."""

    def local(function: Staged, flag: Array | None, arguments: list[Array]) -> list[Array]:
        def member(*values: Array) -> list[Array]:
            if flag is None:
                return jax.tree.leaves(function(*values))
            return _call_stoppably(flag, function.program.jaxpr, *function.constants, *values)

        if width == 1:
            # Batched loops select their whole state at every turn; one member need not pay that.
            return [jnp.asarray(leaf)[None] for leaf in member(*(a[0] for a in arguments))]
        return jax.vmap(member, axis_size=width)(*arguments)

    if mesh.size == 1:
        return local(function, flag, arguments)
    # Automatic sharding would put collectives in the loops, to keep the devices in step.
    whole, split = PartitionSpec(), PartitionSpec("members")
    sharded = jax.shard_map(
        local, mesh=mesh, in_specs=(whole, whole, split), out_specs=split, check_vma=False
    )
    return sharded(function, flag, arguments)


class _Workers:
    """Threads that are stopped and waited for, at the latest when Python exits."""

    def __init__(self, stop: Callable[[], None]) -> None:
        self._stop = stop
        # An interrupted `Thread.join` can mark a running thread as ended, so events tell instead.
        self._ended: dict[threading.Thread, threading.Event] = {}
        atexit.register(self._close_at_exit)

    def start(self, work: Callable[[], None]) -> None:
        def run() -> None:
            ended = self._ended[threading.current_thread()] = threading.Event()
            try:
                work()
            finally:
                ended.set()

        threading.Thread(target=run, daemon=True).start()

    def close(self) -> bool:
        """Stop the threads, wait briefly, and tell whether they have all ended."""
        self._stop()
        deadline = time.monotonic() + _SECONDS_TO_FINISH
        for thread, ended in self._ended.copy().items():
            if not ended.wait(max(deadline - time.monotonic(), 0)):
                return False
            thread.join()
        return True

    def release(self) -> None:
        if self.close():
            atexit.unregister(self._close_at_exit)

    def _close_at_exit(self) -> None:
        # Ctrl-C pressed twice in haste should not cost the other exit handlers.
        with contextlib.suppress(KeyboardInterrupt):
            if self.close():
                return
        try:
            if not self.close():
                print("Waiting for a running batch; Ctrl-C quits at once.", file=sys.stderr)
            while not self.close():
                pass
        except KeyboardInterrupt:
            # Any orderly exit would crash under the running program.
            try:
                sys.stdout.flush()
            finally:
                os._exit(130)


class Runner:
    def __init__(self, members: Members, devices: list[Any]) -> None:
        self._members, self._devices = members, devices
        self._mesh = Mesh(np.array(devices), ("members",))
        self._programs: dict[tuple[int, int], Callable[[list[Array]], list[Array]]] = {}
        spare = np.zeros(_FLAG_COPIES + _ALIGNMENT, np.uint8)
        self._flag = spare[-spare.ctypes.data % _ALIGNMENT :][:_FLAG_COPIES]
        # Only a CPU shares this memory, and so sees a write to it while a program runs.
        on_cpu = devices[0].platform == "cpu"
        self._shared_flag = self._place(self._flag, PartitionSpec()) if on_cpu else None

    def run(
        self, batches: list[Batch], keep: Callable[[Batch, Leaves], None]
    ) -> Generator[Batch, None, None]:
        """Pass each batch's results to `keep`, and yield the batch. Waiting is interruptible."""
        for batch in batches:
            self._compile(batch)
        waiting: queue.SimpleQueue[Batch] = queue.SimpleQueue()
        finished: queue.SimpleQueue[Batch | BaseException] = queue.SimpleQueue()
        for batch in batches:
            waiting.put(batch)
        stop, x64 = threading.Event(), bool(jax.config.jax_enable_x64)

        def work() -> None:
            try:
                # JAX's settings can be local to a thread.
                with jax.enable_x64(x64):
                    while not stop.is_set():
                        batch = waiting.get_nowait()
                        keep(batch, self.compute(batch))
                        finished.put(batch)
            except queue.Empty:
                pass
            except BaseException as error:
                finished.put(error)

        def halt() -> None:
            stop.set()
            if self._shared_flag is not None:
                self._flag[:] = 1

        workers = _Workers(halt)
        try:
            for _ in range(min(count_workers(self._devices), len(batches))):
                workers.start(work)
            for _ in batches:
                if isinstance(result := finished.get(), BaseException):
                    raise result
                yield result
        finally:
            workers.release()

    def compute(self, batch: Batch) -> Leaves:
        leaves = jax.block_until_ready(self._compile(batch)(self._arguments(batch)))
        # Read after the program has ended: if the flag is still clear, no loop was cut short.
        flag = self._flag.copy()
        if spans_processes(self._devices):
            leaves, flag = multihost_utils.process_allgather((leaves, flag), tiled=True)
        if flag.any():
            raise RuntimeError("The sweep was stopped in one of its processes.")
        return [np.asarray(leaf)[: len(batch.members)] for leaf in leaves]

    def _compile(self, batch: Batch) -> Callable[[list[Array]], list[Array]]:
        key = id(batch.function), batch.width
        if key not in self._programs:
            function = jax.tree.map(lambda x: self._place(x, PartitionSpec()), batch.function)
            fixed = function, self._shared_flag
            lowered = evaluate.lower(*fixed, self._arguments(batch), batch.width, self._mesh)
            self._programs[key] = functools.partial(lowered.compile(), *fixed)
        return self._programs[key]

    def _arguments(self, batch: Batch) -> list[Array]:
        padded = np.resize(batch.members, batch.width * len(self._devices))
        return [self._place(x, PartitionSpec("members")) for x in self._members.arguments(padded)]

    def _place(self, value: Any, spec: PartitionSpec) -> Array:
        if len(self._devices) == 1:
            return jax.device_put(value, self._devices[0])
        sharding = NamedSharding(self._mesh, spec)
        return jax.make_array_from_callback(np.shape(value), sharding, lambda index: value[index])
