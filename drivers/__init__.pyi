from .array import SensorArray
from .controls import Controls
from .health import ArrayStatus, SensorHealth
from .micromanager.burst_camera import BurstCamera
from .micromanager.properties import DeviceProperty
from .opening import open_array
from .recording.preflight import Plan, plan_recording
from .recording.protocols import Protocol, Stimulus
from .recording.recorder import Recorder
from .recording.status import RecorderStatus
from .replay import ReplayArray
from .streaming.acquisition import FaultSettings

__all__ = [
    "ArrayStatus",
    "BurstCamera",
    "Controls",
    "DeviceProperty",
    "FaultSettings",
    "Plan",
    "Protocol",
    "Recorder",
    "RecorderStatus",
    "ReplayArray",
    "SensorArray",
    "SensorHealth",
    "Stimulus",
    "open_array",
    "plan_recording",
]
