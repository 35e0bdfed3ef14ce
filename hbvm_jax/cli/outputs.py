"""Where a command's results go."""

import itertools
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import xarray
from matplotlib.figure import Figure


def prepare(folder: Path) -> None:
    """Fail now, not after the work, if the results cannot be written."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise OSError(f"cannot write to {folder} ({error.strerror}): change --out.") from error


def write_dataset(dataset: xarray.Dataset, folder: Path, name: str, overwrite: bool) -> Path:
    """Write `name`.nc whole or not at all, with a number if the name is taken; return its path."""
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
        partial = Path(scratch, "result.nc")
        dataset.to_netcdf(partial, engine="h5netcdf")
        path = partial.replace(folder / f"{name}.nc" if overwrite else _claim(folder, name))
    print(f"wrote {path}")
    return path


def write_figure(figure: Figure, beside: Path) -> None:
    path = beside.with_suffix(".png")
    figure.savefig(path, dpi=130)
    plt.close(figure)
    print(f"wrote {path}")


def _claim(folder: Path, name: str) -> Path:
    """Create the first free name exclusively, so that two jobs cannot take the same one."""
    for number in itertools.count(1):
        path = folder / (f"{name}.nc" if number == 1 else f"{name}-{number}.nc")
        if not path.with_suffix(".png").exists():
            try:
                path.touch(exist_ok=False)
            except FileExistsError:
                continue
            break
    return path
