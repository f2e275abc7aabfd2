"""The `slscli` command."""

import gc
import os
import sys


def main() -> None:
    # The matrices are small. More threads would only cost start-up time and disturb the ticks.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # What is imported lives to the end, so looking through it for garbage is time lost.
    gc.set_threshold(100_000)
    from slscli.cli.app import app

    try:
        app(prog_name="slscli")
    finally:
        if "ompl" not in sys.modules:  # whose bindings would report all that is left as leaked
            gc.freeze()


if __name__ == "__main__":
    main()
