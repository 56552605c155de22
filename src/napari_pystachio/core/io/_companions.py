"""The files, other than tables and figures, that go with an analysis."""

from .._analysis import Analysis, file_label
from ..registration import Transform
from ._atomic import Content
from ._registration import registration_bytes
from ._tables import TABLE_KINDS, table_writer


def companions(analysis: Analysis, export: str | None) -> dict[str, Content]:
    """The registration, for reuse, and the trajectories in the format `export`, by ending."""
    files: dict[str, Content] = {}
    if registration := analysis.results.get("registration"):
        files["registration.json"] = registration_bytes(Transform.from_json(registration))
    if export is None:
        return files
    step = 2 if analysis.settings.channels.ALEX else 1
    name = "trajectories" if export == "csv" else export
    for channel in analysis.channels:
        tables = analysis.channel(channel).tables
        files[file_label(channel, name) + TABLE_KINDS[export]] = table_writer(
            tables.get("trajectories", tables.get("spots")),
            export,
            pixel_size=analysis.calibration.pixel_size,
            frame_time=analysis.calibration.frame_time * step,
        )
    return files
