"""A matplotlib animation that is quick to save, because it redraws only what moves."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from io import BytesIO
from numbers import Real
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.animation import FuncAnimation, MovieWriter, PillowWriter, writers
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.figure import Figure
from PIL import Image


class Animation(FuncAnimation):
    """An animation in which `show(index)` changes the artists in `moving`, and nothing else."""

    def __init__(
        self, figure: Figure, show: Callable, moving: Sequence[Artist], frames: int, fps: float
    ) -> None:
        super().__init__(figure, show, frames=frames, interval=1000 / fps)
        self._figure, self._moving, self._fps = figure, moving, fps

    def _repr_html_(self) -> str:
        return self.to_jshtml()

    def save(
        self,
        filename: Any,
        writer: Any = None,
        fps: Any = None,
        dpi: Any = None,
        codec: Any = None,
        bitrate: Any = None,
        extra_args: Any = None,
        metadata: Any = None,
        extra_anim: Any = None,
        savefig_kwargs: Any = None,
        *,
        progress_callback: Any = None,
    ) -> None:
        """Write the animation to a file. The arguments are those of matplotlib's `save`."""
        if str(filename).lower().endswith(".gif"):
            name = mpl.rcParams["animation.writer"] if writer is None else writer
            if type(writer) is PillowWriter:
                writer = _GifWriter(writer.fps)
            elif name == "pillow" or (name == "ffmpeg" and not writers.is_available(name)):
                fps = self._fps if fps is None else fps
                writer = _GifWriter(fps)
                # Pillow has no use for the others, and matplotlib refuses them beside a writer.
                fps = codec = bitrate = metadata = None
        with ExitStack() as stack:
            # Other animations move other artists, and an unknown writer may read the canvas.
            if not extra_anim and isinstance(writer, str | MovieWriter | PillowWriter | None):
                painter = _Painter(self._figure, self._moving)
                # matplotlib draws each frame for the screen, and then the writer calls `savefig`.
                stack.enter_context(_replaced(self._figure.canvas, "draw_idle", lambda: None))
                stack.enter_context(_replaced(self._figure, "savefig", painter.savefig))
                if progress_callback is not None:
                    progress_callback = partial(painter.watch, progress_callback)
            options = fps, dpi, codec, bitrate, extra_args, metadata, extra_anim, savefig_kwargs
            super().save(filename, writer, *options, progress_callback=progress_callback)


class _Painter:
    """Paints frames from the moving artists and still pictures of what lies between them."""

    def __init__(self, figure: Figure, moving: Sequence[Artist]) -> None:
        self.figure, self.moving, self.full_savefig = figure, moving, figure.savefig
        self.layers: dict[Artist | None, np.ndarray] = {}

    def savefig(self, sink: Any, *, format: Any = None, dpi: Any = None, **options: Any) -> None:
        usual = format in ("rgba", "png") and hasattr(sink, "write") and isinstance(dpi, Real)
        if not usual or set(options) - {"facecolor", "edgecolor", "transparent"}:
            return self.full_savefig(sink, format=format, dpi=dpi, **options)
        if not self.layers:
            self.split(dpi, options)
        height, width, _ = self.layers[None].shape
        renderer = RendererAgg(width, height, dpi)
        renderer.clear()
        with _replaced(self.figure, "dpi", dpi):
            for artist, below in self.layers.items():
                renderer.draw_image(renderer.new_gc(), 0, 0, below)
                if artist is not None:
                    artist.draw(renderer)
        if format == "rgba":
            sink.write(renderer.buffer_rgba())
        else:
            _image(renderer.buffer_rgba(), (width, height)).save(sink, "png", compress_level=3)

    def split(self, dpi: float, options: dict[str, Any]) -> None:
        """Draw the figure once, keeping what is below each moving artist and what is on top."""

        def cut(artist: Artist | None, renderer: RendererAgg) -> None:
            # `draw_image` counts rows from the bottom.
            self.layers[artist] = np.asarray(renderer.buffer_rgba())[::-1].copy()
            renderer.clear()

        with ExitStack() as stack:
            for artist in self.moving:
                stack.enter_context(_replaced(artist, "draw", partial(cut, artist)))
            canvas: Any = self.figure.canvas
            last = canvas.mpl_connect("draw_event", lambda event: cut(None, event.renderer))
            stack.callback(canvas.mpl_disconnect, last)
            self.full_savefig(BytesIO(), format="rgba", dpi=dpi, backend="agg", **options)

    def watch(self, callback: Callable, index: int, total: int) -> None:
        """Call the user's progress callback, and drop the still pictures if it changes them."""
        self.figure.stale = False
        with _replaced(self.figure, "savefig", self.full_savefig):
            callback(index, total)
        if self.figure.stale:
            self.layers.clear()


class _GifWriter(PillowWriter):
    """Chooses one palette for all frames, where Pillow would search for one in each."""

    def setup(self, fig: Figure, outfile: Any, dpi: float | None = None) -> None:
        super().setup(fig, outfile, dpi)
        self.frames: list[np.ndarray] = []

    def grab_frame(self, **savefig_kwargs: Any) -> None:
        sink = BytesIO()
        self.fig.savefig(sink, format="rgba", dpi=self.dpi, **savefig_kwargs)
        self.frames.append(np.frombuffer(sink.getvalue(), "<u4"))

    def finish(self) -> None:
        if not self.frames:
            return  # Do not hide the error that stopped the first frame.
        if all(frame.min() >> 24 == 255 for frame in self.frames):
            images = _share_palette(self.frames, self.frame_size)
        else:
            images = (_image(frame, self.frame_size) for frame in self.frames)
        options = {"duration": int(1000 / self.fps), "loop": 0, "optimize": False}
        next(images).save(self.outfile, "gif", save_all=True, append_images=images, **options)


def _share_palette(frames: list[np.ndarray], size: tuple[int, int]) -> Iterator[Image.Image]:
    """Reduce opaque frames, with one integer for each pixel, to the same 256 colours."""
    rgb = 0xFFFFFF
    table = np.zeros(rgb + 1, np.uint8)
    for frame in frames:
        table[frame & rgb] = 1
    colours = np.flatnonzero(table).astype("<u4")
    strip = Image.frombytes("RGB", (len(colours), 1), colours.tobytes(), "raw", "RGBX")
    reduced = strip.quantize(255, Image.Quantize.MAXCOVERAGE)
    table[colours] = np.asarray(reduced)[0]
    # The background keeps its exact colour, so that it matches the page around it.
    table[frames[0][0] & rgb] = 255
    palette = bytes(reduced.getpalette() or ()).ljust(3 * 255, b"\0") + frames[0][:1].tobytes()[:3]
    for frame in frames:
        image = Image.frombytes("P", size, table.take(frame & rgb).tobytes())
        image.putpalette(palette)
        yield image


def _image(rgba: Any, size: tuple[int, int]) -> Image.Image:
    image = Image.frombuffer("RGBA", size, rgba, "raw", "RGBA", 0, 1)
    return image.convert("RGB") if np.asarray(image)[..., 3].min() == 255 else image


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Set an attribute for a while, and leave no copy of a method on the instance afterwards."""
    old, inherited = getattr(owner, name), name not in vars(owner)
    setattr(owner, name, value)
    try:
        yield
    finally:
        if inherited and name in vars(owner):
            delattr(owner, name)
        else:
            setattr(owner, name, old)
