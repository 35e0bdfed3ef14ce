"""A digest of a user's Python code and of the values that it refers to.

A traced program changes with every release of JAX or of this library, and hides what a host
callback computes. This digest does neither. It follows closures and globals, and stops at installed
packages. Nothing rests on it alone: where it differs, stored results are computed and compared.
"""

import copyreg
import dataclasses
import hashlib
import site
import sysconfig
import types
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

_LITERALS = str, bytes, int, float, complex, range, types.NoneType, types.EllipsisType, np.dtype
_INSTALLED = (
    *site.getsitepackages(),
    site.getusersitepackages(),
    sysconfig.get_path("stdlib"),
    str(Path(__file__).parents[1]),
)


def source_digest(root: Any) -> str:
    digest, pending = hashlib.sha256(), [root]
    # The objects are kept, so that no id is used twice.
    seen: dict[int, tuple[int, Any]] = {}
    while pending:
        value = pending.pop()
        if isinstance(value, _LITERALS):
            digest.update(value if isinstance(value, bytes) else f"{value!r},".encode())
        elif id(value) in seen:
            digest.update(f"<{seen[id(value)][0]}>".encode())
        else:
            seen[id(value)] = len(seen), value
            try:
                parts = [type(value).__name__, *_parts(value)]
            except Exception:
                # What cannot be read may have changed.
                parts = [uuid.uuid4().hex]
            pending += [*parts, len(parts)]
    return digest.hexdigest()


def _parts(value: Any) -> Iterator[Any]:
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        yield jax.random.key_data(value)
    elif isinstance(value, jax.Array | np.ndarray | np.generic):
        array = np.asarray(value)
        yield from (str(array.shape), array.dtype)
        yield array.tolist() if array.dtype == object else array.tobytes()
    elif isinstance(value, tuple | list):
        yield from value
    elif isinstance(value, set | frozenset):
        yield from sorted(value, key=repr)
    elif isinstance(value, dict):
        yield from value.items()
    elif isinstance(value, types.CodeType):
        yield from (value.co_code, *value.co_consts, *value.co_names)
    elif _is_users_function(value):
        yield from _function_parts(value)
    elif isinstance(value, types.MethodType):
        yield from (value.__func__, value.__self__)
    elif isinstance(value, type):
        yield value.__qualname__
        for base in value.__mro__:
            yield from filter(_is_users_function, vars(base).values())
    elif isinstance(value, types.ModuleType | types.FunctionType) or hasattr(value, "__wrapped__"):
        yield from (getattr(value, "__name__", None), getattr(value, "__wrapped__", None))
    elif dataclasses.is_dataclass(value):
        yield type(value)
        yield from (getattr(value, field.name, None) for field in dataclasses.fields(value))
    else:
        yield from (type(value), _state(value))


def _function_parts(function: types.FunctionType) -> Iterator[Any]:
    yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
    names = sorted(set(_names(function.__code__)))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or () if cell != types.CellType()]
    yield from used
    for module in used:
        if isinstance(module, types.ModuleType) and not _is_installed(vars(module).get("__file__")):
            yield from (vars(module)[name] for name in names if name in vars(module))


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _state(value: Any) -> Any:
    """What pickle would keep of any other object."""
    reducer = copyreg.dispatch_table.get(type(value))
    reduced = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return reduced
    return [list(part) if isinstance(part, Iterator) else part for part in reduced[1:]]


def _is_users_function(value: Any) -> bool:
    return isinstance(value, types.FunctionType) and not _is_installed(value.__code__.co_filename)


def _is_installed(file: str | None) -> bool:
    return file is None or file.startswith(("<frozen", *_INSTALLED))
