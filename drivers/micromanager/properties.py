"""The devices' own properties, beyond the array's controls."""

from dataclasses import dataclass

from gapless.drivers.micromanager.core import ArrayCore, device_errors


@dataclass(frozen=True)
class DeviceProperty:
    """One property of one device, as Micro-Manager describes it."""

    device: str
    name: str
    value: str
    read_only: bool
    choices: tuple[str, ...]
    limits: tuple[float, float] | None


def list_properties(core: ArrayCore, device: str | None = None) -> list[DeviceProperty]:
    """The properties of one device, or of all but the core itself."""
    labels = [device] if device else [each for each in core.getLoadedDevices() if each != "Core"]
    found = []
    for label in labels:
        with device_errors(f"read the properties of '{label}'"):
            found += [_describe(core, label, name) for name in core.getDevicePropertyNames(label)]
    return found


def _describe(core: ArrayCore, label: str, name: str) -> DeviceProperty:
    return DeviceProperty(
        device=label,
        name=str(getattr(name, "value", name)),
        value=str(core.getProperty(label, name)),
        read_only=core.isPropertyReadOnly(label, name) or core.isPropertyPreInit(label, name),
        choices=tuple(core.getAllowedPropertyValues(label, name)),
        limits=core.limits_of(label, name),
    )
