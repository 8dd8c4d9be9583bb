"""``gapless benchmark``."""

from pathlib import Path
from typing import Annotated

import typer

from gapless.app.cli.options import BackendOption, InstrumentOption, JsonOption, OverwriteOption


def register(cli: typer.Typer) -> None:
    @cli.command(epilog="Example: gapless benchmark workstation.json --backend cuda")
    def benchmark(
        out: Annotated[
            Path, typer.Argument(metavar="OUT.json", help="The figures to write.")
        ] = Path("benchmark.json"),
        backend: BackendOption = "auto",
        instrument: InstrumentOption = None,
        overwrite: OverwriteOption = False,
        as_json: JsonOption = False,
    ) -> None:
        """Measure how quickly this computer analyses a video, and which stage is the slowest."""
        from gapless.app.cli.console import print_findings, progress_bars
        from gapless.app.pipelines.benchmark import benchmark

        with progress_bars() as progress:
            findings = benchmark(
                out,
                backend=backend,
                instrument=instrument or "darkfield",
                overwrite=overwrite,
                progress=progress,
            )
        print_findings(findings, as_json=as_json)
