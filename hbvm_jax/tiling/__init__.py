"""Loop tiling and slab decomposition of a traced program on 2D or 3D fields.

Nearly every operation on a field treats the planes along x alike, or those along y. A chain of such
operations can be run on a few planes at a time, so that only its ends exist for the whole grid; and
each device can run it on its own planes. A transform is one chain of each kind, with a transpose
between them. The program is rewritten, because users' energies are part of those chains.

`graph` reads a program, with the rules in `dimensions`; `schedule` sorts its operations into
passes; `passes` runs one; and `program` puts these together.
"""

from .layout import Layout
from .program import tiled

__all__ = ["Layout", "tiled"]
