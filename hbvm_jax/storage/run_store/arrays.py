"""Zarr arrays of which each process writes its own shards, and which are read only on demand."""

import base64
import json
import math
from typing import Any

import jax
import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore

from ...parallel.processes import Processes
from ...tracing.transforms import as_array
from ..trees import Outline

_CHUNK_BYTES = 2**24
# The chunks of a time series are small, because a chunk is written again whenever it grows.
_SERIES_CHUNK_BYTES = 2**18
# An array up to this size is stored as text in the manifest.
_INLINE_BYTES = 2**12
# An array up to this size is read at once, into a NumPy array.
_LAZY_BYTES = 2**24


class StoredArray(np.lib.mixins.NDArrayOperatorsMixin):
    """An array on disk. Indexing reads a part, and anything else reads all of it."""

    def __init__(self, array: zarr.Array, dtype: np.dtype, written: int | None) -> None:
        # Only the first `written` saved states are complete. Later ones are read as missing.
        self._array, self._written = array, written
        self.shape, self.dtype = array.shape, dtype
        self.ndim, self.size = array.ndim, array.size

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, index: Any) -> np.ndarray:
        parts = index if isinstance(index, tuple) else (index,)
        if not parts or not all(map(_is_basic, parts)):
            return np.asarray(self)[index]
        values = np.asarray(self._array[parts]).astype(self.dtype, copy=False)
        if self._written is not None and self._written < len(self):
            missing = np.arange(len(self)).reshape(-1, *[1] * (self.ndim - 1)) >= self._written
            values[np.broadcast_to(missing, self.shape)[parts]] = self._array.fill_value
        return values[()]

    def check(self, processes: Processes) -> None:
        """Read this process's share of the chunks, so that any damage raises its error now."""
        for block in list(np.ndindex(self._array.cdata_shape))[processes.rank :: processes.count]:
            self._array.blocks[block]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __jax_array__(self) -> jax.Array:
        return jax.numpy.asarray(self[:])

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(x, StoredArray) for x in options.get("out", ())):
            raise TypeError("A stored array cannot be changed: copy it first, with np.array.")
        return getattr(function, method)(*map(np.asarray, inputs), **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self[:], name)

    def astype(self, dtype: Any, **options: Any) -> Any:
        return self if dtype == self.dtype else self[:].astype(dtype, **options)

    def __repr__(self) -> str:
        return f"StoredArray({self.dtype}{self.shape} in {self._array.store_path})"


def opened(array: zarr.Array, dtype: str, written: int | None = None) -> StoredArray | np.ndarray:
    if array.ndim == 0:
        return np.asarray(array[()], dtype)
    stored = StoredArray(array, jax.numpy.dtype(dtype), written)
    return stored if array.nbytes > _LAZY_BYTES else stored[:]


def metadata(
    shape: Any, like: Any, dims: Any = None, *, is_sealed: bool, is_series: bool = False
) -> dict[str, Any]:
    """Zarr's metadata for an array whose chunks each lie within one shard of `like`.

    If it `is_series`, its first axis counts times or events, and `like` may have fewer of those.
    """
    dtype = as_array(np.zeros((), like.dtype)).dtype
    shard = like.sharding.shard_shape(like.shape) if isinstance(like, jax.Array) else like.shape
    chunk = [max(n, 1) for n in shard]
    if is_series:
        state_bytes = math.prod(chunk[1:]) * dtype.itemsize
        chunk[0] = min(max(_SERIES_CHUNK_BYTES // state_bytes, 1), shape[0])
    for i in range(is_series, len(chunk)):
        most = max(chunk[i] * _CHUNK_BYTES // (math.prod(chunk) * dtype.itemsize), 1)
        chunk[i] = max(n for n in range(1, min(most, chunk[i]) + 1) if chunk[i] % n == 0)
    is_text = dtype.kind == "U"
    written: dict[str, Any] = {}
    zarr.create_array(
        MemoryStore(written),
        zarr_format=3,
        shape=shape,
        dtype=str if is_text else dtype,
        chunks=tuple(chunk),
        # The digits of a solution do not compress, and at this level Zstandard hardly tries.
        compressors=ZstdCodec(level=-7, checksum=True) if is_sealed else Crc32cCodec(),
        chunk_key_encoding={"name": "default", "separator": "/"},
        fill_value={"f": np.nan, "c": complex(np.nan, np.nan)}.get(dtype.kind),
        dimension_names=dims,
    )
    return json.loads(written["zarr.json"].to_bytes())


def write(
    targets: list[zarr.Array],
    sources: list[Any],
    processes: Processes,
    times: range | None = None,
    offset: int = 0,
) -> None:
    """Write `sources` to `targets`, with each process writing its own shards.

    If `times` is given, the entries of each source from `offset` on go to those indices.
    """
    aligned = all(
        n == whole or n % chunk == 0
        for target, x in zip(targets, sources, strict=True)
        if isinstance(x, jax.Array)
        for n, whole, chunk in zip(
            x.sharding.shard_shape(x.shape), x.shape, target.chunks, strict=True
        )
    )
    # After a change in their number, two processes may share a chunk. They must then take turns.
    for turn in [processes.rank] if aligned else range(processes.count):
        with processes.together():
            if turn == processes.rank:
                for target, source in zip(targets, sources, strict=True):
                    _write_shards(target, source, processes, times, offset)


def inline(array: Any) -> Outline | None:
    """`array` as text, or None if it is too large or is sharded."""
    if array.nbytes > _INLINE_BYTES or not getattr(array, "is_fully_replicated", True):
        return None
    values = np.asarray(array)
    data = base64.b64encode(values.astype(values.dtype.newbyteorder("<")).tobytes()).decode()
    return {"kind": "inline", "dtype": values.dtype.name, "shape": values.shape, "data": data}


def from_inline(outline: Outline) -> np.ndarray:
    dtype = np.dtype(outline["dtype"])
    values = np.frombuffer(base64.b64decode(outline["data"]), dtype.newbyteorder("<"))
    return values.astype(dtype).reshape(outline["shape"])


def _write_shards(
    target: zarr.Array, source: Any, processes: Processes, times: range | None, offset: int
) -> None:
    for index, values in _own_shards(source, processes):
        if times is not None:
            index, values = (
                (slice(times.start, times.stop), *index[1:]),
                values[offset:][: len(times)],
            )
        target[index] = as_array(values)


def _own_shards(array: Any, processes: Processes) -> list[tuple[tuple[slice, ...], np.ndarray]]:
    if not isinstance(array, jax.Array):
        return [] if processes.rank else [((slice(None),) * array.ndim, array)]
    return [(x.index, np.asarray(x.data)) for x in array.addressable_shards if x.replica_id == 0]


def _is_basic(index: Any) -> bool:
    if isinstance(index, slice):
        return index.step is None or index.step > 0
    return index is Ellipsis or (
        isinstance(index, int | np.integer) and not isinstance(index, bool)
    )
