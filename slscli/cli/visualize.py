"""`slscli visualize`"""

from pathlib import Path
from typing import Annotated

import typer

from slscli.cli import console


def visualize(
    files: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[CONTROLLER or RUN]...",
            help="The first is drawn solid and the others as ghosts. [default: controller.npz]",
        ),
    ] = None,
    html: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write one page that needs no network.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write plots, as .png, .svg or .pdf.")
    ] = None,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="On 127.0.0.1. [default: 7000, if free]")
    ] = None,
    browser: Annotated[bool, typer.Option(help="Open the page, where there is a display.")] = True,
) -> bool:
    """Show plans and runs in 3D, or plot them. With no file to write, serve the page."""
    from slscli.files import replacing, require_writable
    from slscli.viz.comparison import load_comparison

    files = files or [console.DEFAULT_CONTROLLER]
    for output in filter(None, (html, plot)):
        for file in files:
            require_writable(output, source=file)
    runs = load_comparison(files)
    if plot:
        from slscli.viz.plots import save_plots

        save_plots(runs, plot)
        console.say(f"Wrote {plot}.")
    if html or not plot:
        from slscli.viz.page import build_page
        from slscli.viz.server import serve

        page = build_page(runs)
        if html:
            with replacing(html) as stream:
                stream.write(page)
            console.say(f"Wrote {html}.")
        else:
            serve(page, port, browser, lambda url: console.say(f"Serving {url} until Ctrl-C."))
    return True
