"""A scripted experiment: record worms, flash a blue LED, and read back when it flashed.

It runs on a small simulated array. For a microscope, give `open_array` its instrument file and
`config="lab.cfg"`, and name your own LED's device and property in the stimulus.
"""

from gapless import load_instrument, open_recording
from gapless.drivers import Controls, Protocol, Recorder, Stimulus, open_array

instrument = load_instrument("darkfield").with_array(2, 2)
flash = Stimulus(start_s=0.5, duration_s=0.3, device="LED", property="State", value=1, name="blue")
protocol = Protocol(frames=30, stimuli=(flash,))
notes = {"strain": "N2", "condition": "off food"}

with open_array(instrument) as array:
    array.apply(Controls(frame_rate_fps=20))
    with Recorder(array, "flash.ome.zarr", protocol, sparse=True, notes=notes) as recorder:
        recorder.start()
        recorder.mark("lid closed")  # anything that you do by hand or by other code
        recorder.wait()

with open_recording("flash.ome.zarr") as recording:
    record = recording.record
    print(f"{len(recording)} frames of {record.notes['strain']}, begun {record.started:%c %z}")
    for event in record.events:
        what = f"{event.name} ends" if event.ends else event.name
        print(f"{event.t_s:6.3f} s, frame {event.frame}: {what}")
