"""From a recording to answers, in Python: who backs away from a flash, and who visits the food."""

import gapless
from gapless.tracking import Region, plots

# A small simulated recording stands in for your own.
instrument = gapless.load_instrument("darkfield").with_array(2, 2).with_binning(16)
gapless.simulate(
    "raw.ome.zarr",
    instrument=instrument,
    count=3,
    frames=20,
    frame_rate_fps=4,
    flashes_s=[2.0],
    notes={"strain": "N2"},
    overwrite=True,
)

gapless.reconstruct("raw.ome.zarr", "plate.ome.zarr", background="none", overwrite=True)
food = Region.circle("food", centre_um=(0, 0), radius_um=1500)
results = gapless.track("plate.ome.zarr", "results", regions=[food], overwrite=True)

print("Warnings:", *results.warnings or ["none"])
print(results.summary[["particle", "speed_um_s", "backward_share", "bend_frequency_hz"]])
print(results.responses[["particle", "reversed", "latency_s"]])
print(results.region_times)
plots.plot_kymograph(results, particle=0).savefig("kymograph.png")
