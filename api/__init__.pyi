from .app.characterization import characterize
from .app.export import export
from .app.launch.live import live
from .app.launch.review import review
from .app.pipelines.acquire import acquire
from .app.pipelines.analyze import Analysis, analyze
from .app.pipelines.benchmark import benchmark
from .app.pipelines.calibrate import calibrate
from .app.pipelines.checkup import check
from .app.pipelines.compare import Comparison, compare
from .app.pipelines.describe import describe
from .app.pipelines.doctor import doctor
from .app.pipelines.lazy import as_recording, reconstruct_lazily
from .app.pipelines.notes import correct_notes
from .app.pipelines.plates import Plate, analyze_plates, list_plates
from .app.pipelines.reconstruct import reconstruct
from .app.pipelines.simulate import simulate
from .app.pipelines.track import track
from .app.report import load_results, write_report
from .errors import GaplessError
from .optics import Instrument, load_instrument, save_instrument
from .recon import SolverSettings
from .recon.background import estimate_background
from .storage import open_reconstruction, open_recording
from .tracking import TrackingSettings
from .warning import WarningText

__version__: str
__all__ = [
    "Analysis",
    "Comparison",
    "GaplessError",
    "Instrument",
    "Plate",
    "SolverSettings",
    "TrackingSettings",
    "WarningText",
    "acquire",
    "analyze",
    "analyze_plates",
    "as_recording",
    "benchmark",
    "calibrate",
    "characterize",
    "check",
    "compare",
    "correct_notes",
    "describe",
    "doctor",
    "estimate_background",
    "export",
    "list_plates",
    "live",
    "load_instrument",
    "load_results",
    "open_reconstruction",
    "open_recording",
    "reconstruct",
    "reconstruct_lazily",
    "review",
    "save_instrument",
    "simulate",
    "track",
    "write_report",
]
