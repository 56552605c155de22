"""The PNG files and the report of an analysis."""

from ..core._analysis import WHOLE, Analysis, file_label
from ..core._progress import Progress
from ..core.pipeline import Inputs, make_feeds
from ._report import Picture, report_html


def render_files(
    analysis: Analysis, inputs: Inputs, title: str, progress: Progress
) -> dict[str, bytes]:
    """Each file's content, by what follows `ROOT_` in its name."""
    # matplotlib is slow to import, and `track` alone draws nothing.
    from ._catalogue import plots_for
    from ._drawing import draw_figure, encode
    from ._overlay import overlay_plot

    feeds = make_feeds(inputs, analysis.settings, progress, analysis.channels)
    wanted = []
    for channel in dict.fromkeys([*analysis.channels, WHOLE]):
        result = analysis.channel(channel)
        plots = plots_for(result, {step for name, step in analysis.steps if name == channel})
        if channel in feeds:
            plots.insert(0, overlay_plot(feeds[channel].source))
        wanted += [(channel, plot, result) for plot in plots if plot.available(result)]
    pictures = {}
    for done, (channel, plot, result) in enumerate(wanted):
        progress.update("Drawing figures", done, len(wanted))
        caption = f"{plot.title}, channel {channel}" if channel else plot.title
        pictures[f"{file_label(channel, plot.name)}.png"] = Picture(
            caption, encode(draw_figure(plot, result))
        )
    report = report_html(analysis, title, pictures.values()).encode(errors="replace")
    return {ending: picture.png for ending, picture in pictures.items()} | {"report.html": report}
