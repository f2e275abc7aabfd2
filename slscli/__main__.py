"""The `slscli` command."""

import os
import sys


def main() -> None:
    # The matrices are small. More threads would only cost start-up time and disturb the ticks.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    for stream in sys.stdout, sys.stderr:
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    from slscli.cli.app import app

    app(prog_name="slscli")


if __name__ == "__main__":
    main()
