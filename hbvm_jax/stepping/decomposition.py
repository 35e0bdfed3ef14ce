"""How the field of a run is divided: over `devices`, and into tiles on each."""

import math
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from ..spaces import Space
from ..spaces.basis import per_mode_shape
from ..systems import System
from ..systems.field import FieldSystem
from ..tiling import Layout
from ..tiling.layout import SLABS
from ..tracing import arguments

# From this many points on, a field's stages are far larger than a cache.
_LARGE = 2**18
# The arrays of one tile then add a tenth to the memory. Below this size a kernel costs more to
# call than to run; and above that one, a CPU's tile would leave its cache.
_TILES, _SMALLEST_TILE, _LARGEST_TILE_ON_CPU = 16, 2**14, 2**17
# Cores share the kernels of whole arrays better than those of tiles, and in 2D a tile is made of
# short pieces. So a 2D field, or a method that the user names, is tiled only where its memory
# begins to matter.
_POINTS_FOR_ANY_METHOD = 2**21


def choose_layout(system: System, devices: Any, is_default: bool) -> Layout:
    """`is_default` tells whether the library chooses the method."""
    grid = system.space.shape if isinstance(system, FieldSystem) else ()
    mesh = None if devices is None else _mesh(arguments.devices(devices), grid)
    points = math.prod(grid) // (1 if mesh is None else mesh.size)
    least = 2 * _SMALLEST_TILE if is_default and len(grid) > 2 else _POINTS_FOR_ANY_METHOD
    is_large = len(grid) > 1 and math.prod(grid) >= _LARGE and points >= least
    # Under the user's own mesh the types of the tiles would not match.
    if not is_large or not jax.sharding.get_abstract_mesh().empty:
        return Layout(grid, mesh, None)
    platform = jax.default_backend() if mesh is None else mesh.devices.flat[0].platform
    tile = max(math.ceil(points / _TILES), _SMALLEST_TILE)
    return Layout(grid, mesh, min(tile, _LARGEST_TILE_ON_CPU) if platform == "cpu" else tile)


def check_modes(space: Space, layout: Layout) -> None:
    """An axis with ends may have fewer modes than points."""
    modes, count = per_mode_shape(space.basis), layout.slabs
    if layout.slabs == 1 or layout.split_dimension(modes) is not None:
        return
    x, y = modes[-len(space.shape) :][:2]
    wanted, points = y + -y % count, space.shape[1]
    is_halved = space.basis.axes[1].periodic and y == points // 2 + 1
    raise ValueError(
        f"This grid has {x} modes along x and {y} along y, and {count} devices divide neither. "
        f"Use {2 * wanted - 2 if is_halved else points + wanted - y} points along y, for {wanted} "
        f"modes; or {_counts(count, *(math.gcd(space.shape[0], n) for n in (x, y)))}."
    )


def _mesh(devices: list[Any], grid: tuple[int, ...]) -> Mesh:
    count = len(devices)
    if len(set(devices)) < count:
        raise ValueError("devices lists a device twice: give each once, as jax.devices() does.")
    if all(device.process_index != jax.process_index() for device in devices):
        raise ValueError("None of the devices belongs to this process: pass jax.devices().")
    if not jax.sharding.get_abstract_mesh().empty:
        raise ValueError(
            "A solve with devices brings its own mesh: call it outside jax.set_mesh and shard_map."
        )
    if len(grid) < 2 and count > 1:
        raise ValueError(
            "devices splits a field in 2D or 3D, and this system has none. Leave it out; to "
            "spread many runs over devices, use hbvm_jax.sweep."
        )
    if grid and (rest := grid[0] % count):
        sizes = " or ".join(str(n) for n in (grid[0] - rest, grid[0] - rest + count) if n)
        raise ValueError(
            f"{count} devices do not divide the {grid[0]} points along x. Use {sizes} points "
            f"there, or another multiple of {count}; or {_counts(count, grid[0])}."
        )
    return Mesh(np.array(devices), (SLABS,))


def _counts(limit: int, *lengths: int) -> str:
    """The most devices below `limit` that divide one of the `lengths`."""
    count = max(n for n in range(1, limit) for length in lengths if length % n == 0)
    return f"{count} devices" if count > 1 else "one device"
