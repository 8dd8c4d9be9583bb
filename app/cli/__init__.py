"""The ``gapless`` command: its subcommands, and how their failures reach the user."""

import logging
import os
import signal
import sys

import typer

from gapless.app.cli.commands import (
    acquire,
    analyze,
    calibrate,
    characterize,
    design,
    doctor,
    export,
    info,
    live,
    reconstruct,
    review,
    simulate,
    track,
)
from gapless.app.cli.console import notices
from gapless.errors import GaplessError
from gapless.version import VERSION

cli = typer.Typer(
    help="Film, reconstruct and track with a gapped sensor array. Alone, it runs 'live'.",
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
# In the order of an experiment, which is the order of the help.
for _command in (
    doctor, live, acquire, simulate, info, analyze, calibrate, reconstruct, track, review, export,
    characterize, design,
):  # fmt: skip
    _command.register(cli)


class _NoticeHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        notices.print(prefix + record.getMessage())


def run(arguments: list[str]) -> int:
    """Run one command line and return its exit status."""
    if arguments == ["--version"]:
        print(f"gapless {VERSION}")
        return 0
    if not arguments or (arguments[0].startswith("-") and arguments[0] not in ("-h", "--help")):
        arguments = ["live", *arguments]
    logger, handler = logging.getLogger("gapless"), _NoticeHandler()
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        return int(cli(arguments, prog_name="gapless", standalone_mode=False) or 0)
    except (GaplessError, OSError) as error:
        notices.print(f"Error: {' '.join(str(error).split())}")
        return 1
    except typer.Abort:
        return 130
    except Exception as error:
        if not hasattr(error, "format_message"):
            raise
        notices.print(f"Error: {error.format_message()} (see --help)")
        return 2
    finally:
        logger.removeHandler(handler)


def main() -> None:
    # Our matrices are tiny, and BLAS's threads would only spin on cores that the solver needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A request to terminate gets the same orderly stop as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(run(sys.argv[1:]))
