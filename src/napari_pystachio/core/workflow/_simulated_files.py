"""The task simulate: writing a simulated movie and its truth, and never over a real movie."""

from pathlib import Path

from .. import io
from ..base import InputError, Progress
from ..settings import Settings
from ..validation import Simulation, simulate
from ._inputs import layout_of


def simulate_to_files(
    root: Path, settings: Settings, progress: Progress
) -> tuple[Simulation, list[Path]]:
    """Simulate a movie, and write ROOT.tif with its ground truth and any beads and mask.

    An earlier simulation is overwritten, but no other movie is.
    """
    movie, mask = root.with_name(f"{root.name}.tif"), io.beside(root, "mask.tif")
    _refuse_to_replace(movie)
    _refuse_to_shadow(movie, root)
    simulation = simulate(settings.simulation, progress)
    keys = layout_of(settings.simulation.model_dump(mode="json")) | {"seed": simulation.seed}
    units = {"pixel_size": simulation.pixel_size, "frame_time": simulation.frame_time}
    files: dict[Path, io.Content] = {
        io.beside(root, "simulated.tsv"): io.table_writer(simulation.truth),
        movie: lambda path: io.write_simulated_movie(path, simulation.movie, **units, keys=keys),
    }
    if (planes := simulation.beads) is not None:
        _refuse_to_replace(beads := io.beside(root, "beads.tif"))
        files[beads] = lambda path: io.write_simulated_movie(path, planes, **units, keys={})
    if (labels := simulation.mask) is not None:
        _refuse_to_replace(mask)
        files[mask] = lambda path: io.write_simulated_mask(path, labels)
    io.write_files(files)
    return simulation, list(files)


def _refuse_to_replace(path: Path) -> None:
    if path.exists() and io.simulation_keys(path) is None:
        raise InputError(
            f"{path} exists and is not one of our simulations, so it will not be overwritten. "
            "Choose another ROOT."
        )


def _refuse_to_shadow(movie: Path, root: Path) -> None:
    """A real ROOT.tiff or ROOT.nd2 would have its results replaced by the simulation's."""
    if movie.exists():
        return
    try:
        other = io.find_movie(root)
    except InputError:
        return
    raise InputError(f"{other} already has that name. Choose another ROOT for the simulation.")
