import base64
import dataclasses
import io
import re

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import PIL.Image
import PIL.ImageSequence
import pytest
from matplotlib.animation import FFMpegWriter, FuncAnimation, PillowWriter

import hbvm_jax as hb
from hbvm_jax.tracing.transforms import replace
from tests.helpers import FIXTURES, distance, ripple

TS = np.linspace(0, 1, 5)


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def box():
    system = hb.Schrodinger(hb.FourierGalerkin([(0, 1), (0, 2)], (4, 6)), lambda rho: rho)
    return hb.solve(system, 2j, (0, 1), h=0.1, t_eval=TS)


def test_spacetime(ax):
    solution = ripple(t_eval=TS)
    assert hb.plot.spacetime(solution, ax, field="v") is ax
    assert distance(ax.collections[0].get_array().data, solution.ys[1].T) == 0
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("t", "x")


def test_a_radial_axis_is_called_r(ax):
    def labelled(solution, space):
        return replace(solution, _labels=dataclasses.replace(solution._labels, space=space.kind))

    ball = labelled(ripple(t_eval=TS), hb.Radial(1, 16))
    assert hb.plot.spacetime(ball, ax).get_ylabel() == "r"
    assert hb.plot.snapshots(ball, ax).get_xlabel() == "r"
    cylinder = hb.Product(hb.FourierGalerkin((0, 1), 4), hb.Radial(2, 6, dimension=2))
    hb.plot.field2d(labelled(box(), cylinder), ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "r")


def test_snapshots_and_energy_error(ax):
    solution = ripple(t_eval=TS, method=hb.HBVM(2, 1))
    (line,) = hb.plot.snapshots(solution, ax, times=[0.49]).lines
    assert (line.get_label(), distance(line.get_ydata(), solution.ys[0][2])) == ("t = 0.5", 0)
    (line,) = hb.plot.energy_error(solution).lines
    assert distance(line.get_ydata()[-4:], np.abs(solution.energy_error[1:])) == 0


def test_a_complex_field_is_drawn_as_its_modulus(ax):
    assert distance(hb.plot.field2d(box(), ax).collections[0].get_array().data, 2.0) < 1e-14


def test_sweep_maps_sort_the_axes_and_mark_failures(ax):
    result = hb.sweep(lambda a, h: jnp.sqrt(a) * h, {"a": [-1.0, 1, 4], "h": [1, 0.5]})
    cells = hb.plot.sweep_map(result, ax).collections[0].get_array()
    assert cells.tolist() == [[None, 0.5, 1], [None, 1, 2]]
    assert ax.lines[0].get_xydata().tolist() == [[0, 0], [0, 1]]
    curve = hb.plot.sweep_map(hb.sweep(lambda a: a**2, {"a": [2.0, 1.0]}))
    assert curve.lines[0].get_ydata().tolist() == [1, 4]


def pixels(image):
    return np.asarray(image.convert("RGBA"), dtype=int)


def read_frames(path):
    with PIL.Image.open(path) as movie:
        return np.array([pixels(frame) for frame in PIL.ImageSequence.Iterator(movie)])


def full_drawings(animation, tmp_path, **options):
    """Save the frames as matplotlib does, in a format that loses nothing."""
    FuncAnimation.save(animation, tmp_path / "full.png", writer="pillow", **options)
    return read_frames(tmp_path / "full.png")


def pulse():
    """A complex 2D field on an uneven grid, which grows with time."""
    space = hb.Product(hb.FourierGalerkin((0, 1), 4), hb.Radial(2, 6, dimension=2))
    solution = hb.solve(hb.Schrodinger(space, lambda rho: rho), 0j, (0, 1), h=0.5, t_eval=TS)
    return replace(solution, ys=1j * np.arange(solution.ys.size).reshape(solution.ys.shape))


@pytest.mark.parametrize("solve", [lambda: ripple(t_eval=TS), pulse], ids=["1d", "2d"])
def test_frames_match_full_drawings(solve, tmp_path):
    figure, (ax, other) = plt.subplots(1, 2, figsize=(4, 2))
    plt.close(figure)
    animation = hb.plot.animate(solve(), ax)
    other.plot([0, 1])
    ax.grid()
    ax.axhline(0.1, color="red", linewidth=4, alpha=0.5)
    figure.text(0.2, 0.5, "on top")
    expected = full_drawings(animation, tmp_path)
    assert (len(expected), ax.get_title()) == (5, "t = 1")

    animation.save(tmp_path / "wave.gif", writer="pillow")
    frames = read_frames(tmp_path / "wave.gif")
    assert distance(frames, expected) <= 20
    assert frames[:, 0, 0].min() == 255

    html = animation._repr_html_().replace("\\\n", "")
    pngs = [io.BytesIO(base64.b64decode(x)) for x in re.findall(r'png;base64,(.*?)"', html)]
    assert distance(np.concatenate([read_frames(png) for png in pngs]), expected) <= 3
    assert distance(full_drawings(animation, tmp_path), expected) == 0


@pytest.mark.parametrize(
    ("options", "duration"),
    [({}, 100), ({"writer": "pillow", "fps": 5}, 200), ({"writer": PillowWriter(fps=25)}, 40)],
)
def test_a_gif_has_the_speed_and_size_asked_for(options, duration, tmp_path):
    animation, calls = hb.plot.animate(ripple(t_eval=TS), fps=10), []
    assert isinstance(animation, FuncAnimation)
    path = tmp_path / "wave.gif"
    animation.save(path, dpi=50, progress_callback=lambda *x: calls.append(x), **options)
    with PIL.Image.open(path) as gif:
        assert (gif.n_frames, gif.size, gif.info["duration"]) == (5, (320, 240), duration)
    assert calls == [(index, 5) for index in range(5)]


@pytest.mark.parametrize("case", ["facecolor", "transparent", "callback", "extra_anim"])
def test_saving_honours_what_changes_the_picture(case, ax, tmp_path):
    solution = ripple(t_eval=TS)
    animation = hb.plot.animate(solution, ax)
    options = {
        "facecolor": lambda: {"savefig_kwargs": {"facecolor": "yellow"}},
        "transparent": lambda: {"savefig_kwargs": {"transparent": True}},
        "callback": lambda: {"progress_callback": lambda i, _: ax.set_xlabel(f"frame {i}")},
        "extra_anim": lambda: {"extra_anim": [hb.plot.animate(solution, ax, field="v")]},
    }[case]()
    animation.save(tmp_path / "wave.png", writer="pillow", dpi=40, **options)
    frames = read_frames(tmp_path / "wave.png")
    expected = full_drawings(animation, tmp_path, dpi=40, **options)
    # The colour of a pixel counts only as far as it is opaque.
    assert distance(*(x * x[..., 3:] / 255 for x in (frames, expected))) <= 3


def test_an_interrupted_save_leaves_the_figure_usable(ax, tmp_path):
    animation = hb.plot.animate(ripple(t_eval=TS), ax)
    with pytest.raises(ZeroDivisionError):
        animation.save(tmp_path / "a.gif", "pillow", dpi=40, progress_callback=lambda i, _: 1 / i)
    assert "savefig" not in vars(ax.figure)
    assert "draw_idle" not in vars(ax.figure.canvas)


@pytest.mark.skipif(not FFMpegWriter.isAvailable(), reason="needs ffmpeg")
def test_ffmpeg_gets_the_same_frames(ax, tmp_path):
    animation = hb.plot.animate(ripple(t_eval=TS), ax)
    animation.save(tmp_path / "wave.apng", writer="ffmpeg", dpi=50)
    expected = full_drawings(animation, tmp_path, dpi=50)
    assert distance(read_frames(tmp_path / "wave.apng"), expected) <= 3


def test_the_wrong_picture_is_refused():
    with pytest.raises(ValueError, match="use field2d"):
        hb.plot.spacetime(box())
    with pytest.raises(ValueError, match="t_eval"):
        hb.plot.spacetime(ripple())
    with pytest.raises(ValueError, match="one of u, v"):
        hb.plot.snapshots(ripple(), field="psi")


def test_pictures_use_the_points_of_the_grid():
    solution = hb.load(FIXTURES / "solution-3.nc")
    edges = hb.plot.field2d(solution).collections[0].get_coordinates()[0, 1:-1, 0]
    x = solution.to_xarray().x.values
    assert np.asarray(edges) == pytest.approx((x[1:] + x[:-1]) / 2)
