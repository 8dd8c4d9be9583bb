"""The sensor array through Micro-Manager, the ring buffer and the recorder."""

import importlib
from typing import TYPE_CHECKING, Any

from gapless.drivers.micromanager.pymmcore_import import import_pymmcore_plus

if TYPE_CHECKING:
    from gapless.drivers.array import SensorArray
    from gapless.drivers.buffer.ring import RingBuffer
    from gapless.drivers.controls import Controls
    from gapless.drivers.health import ArrayStatus, SensorHealth
    from gapless.drivers.micromanager.properties import DeviceProperty
    from gapless.drivers.opening import open_array
    from gapless.drivers.recording.preflight import Plan, plan_recording
    from gapless.drivers.recording.protocols import Protocol
    from gapless.drivers.recording.recorder import Recorder, RecorderStatus
    from gapless.drivers.replay import ReplayArray
    from gapless.drivers.streaming.run import FaultSettings

__all__ = [
    "ArrayStatus",
    "Controls",
    "DeviceProperty",
    "FaultSettings",
    "Plan",
    "Protocol",
    "Recorder",
    "RecorderStatus",
    "ReplayArray",
    "RingBuffer",
    "SensorArray",
    "SensorHealth",
    "open_array",
    "plan_recording",
]

_MODULES = {
    "ArrayStatus": "health",
    "Controls": "controls",
    "DeviceProperty": "micromanager.properties",
    "FaultSettings": "streaming.run",
    "Plan": "recording.preflight",
    "Protocol": "recording.protocols",
    "Recorder": "recording.recorder",
    "RecorderStatus": "recording.recorder",
    "ReplayArray": "replay",
    "RingBuffer": "buffer.ring",
    "SensorArray": "array",
    "SensorHealth": "health",
    "open_array": "opening",
    "plan_recording": "recording.preflight",
}


def __getattr__(name: str) -> Any:
    # On first use, so that the simulation alone does not load Micro-Manager.
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    import_pymmcore_plus()
    return getattr(importlib.import_module(f"{__name__}.{_MODULES[name]}"), name)
