"""The ``gapless`` command: its subcommands, and how their failures reach the user."""

import logging
import os
import shlex
import signal
import sys
from typing import Annotated

import typer

from gapless import logs
from gapless.app.cli.commands import (
    acquire,
    analyze,
    benchmark,
    calibrate,
    characterize,
    check,
    compare,
    design,
    doctor,
    export,
    info,
    live,
    note,
    reconstruct,
    review,
    simulate,
    track,
)
from gapless.app.cli.console import notices, tolerate_any_encoding
from gapless.errors import GaplessError
from gapless.version import VERSION

_MISUSED, OUR_FAULT = 2, 70  # exit statuses; 70 is the usual one for an internal error

_log = logging.getLogger("gapless")

cli = typer.Typer(
    help="Acquire, reconstruct and track with a gapped sensor array. Alone, it runs 'live'.",
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
# In the order of an experiment, which is the order of the help.
for _command in (
    doctor, check, live, acquire, simulate, info, analyze, calibrate, reconstruct, track, review,
    note, compare, export, characterize, design, benchmark,
):  # fmt: skip
    _command.register(cli)


@cli.callback()
def _options(
    verbose: Annotated[
        bool, typer.Option("--verbose", help="With any command: also show what the log file gets.")
    ] = False,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """These are here for the help. `run` takes them off the command line, wherever they stand."""


class _NoticeHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if self.level == logging.DEBUG:  # --verbose
            notices.print(logging.Formatter(logs.FORMAT).format(record))
        else:
            prefix = "Warning: " if record.levelno >= logging.WARNING else ""
            notices.print(prefix + record.getMessage())


def run(arguments: list[str]) -> int:
    """Run one command line and return its exit status."""
    tolerate_any_encoding()
    end = arguments.index("--") if "--" in arguments else len(arguments)
    verbose = "--verbose" in arguments[:end]
    arguments = [word for word in arguments[:end] if word != "--verbose"] + arguments[end:]
    if arguments == ["--version"]:
        print(logs.versions() if verbose else f"gapless {VERSION}")
        return 0
    if not arguments or (arguments[0].startswith("-") and arguments[0] not in ("-h", "--help")):
        arguments = ["live", *arguments]
    handler = _NoticeHandler(logging.DEBUG if verbose else logging.INFO)
    with logs.logging_to_file():
        _log.addHandler(handler)
        try:
            _log.debug("gapless %s; %s", shlex.join(arguments), logs.versions())
            return int(cli(arguments, prog_name="gapless", standalone_mode=False) or 0)
        except typer.Abort:
            return 130
        except Exception as error:
            message, status = _explain(error, f"gapless {arguments[0]}")
            _log.debug("%s", message, exc_info=error if status != _MISUSED else None)
            notices.print(f"Error: {message}")
            return status
        finally:
            _log.removeHandler(handler)


def _explain(error: Exception, command: str) -> tuple[str, int]:
    """One line for the user, and the exit status."""
    if isinstance(error, GaplessError | OSError):
        return " ".join(str(error).split()), 1
    if isinstance(error, MemoryError):
        return f"{command} ran out of memory; close other programs, or use more binning", 1
    if hasattr(error, "format_message"):
        return f"{error.format_message()} (see --help)", _MISUSED
    return logs.explain_unforeseen(error, command), OUR_FAULT


def main() -> None:
    # Our matrices are tiny, and BLAS's threads would only spin on cores that the solver needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A request to terminate gets the same orderly stop as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    sys.exit(run(sys.argv[1:]))
