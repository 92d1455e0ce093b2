"""A dated forecast and its score, beside that of persistence.

The analyses are made here, by the sixth-order model, so that nothing is downloaded. With real ones,
give their file in place of the dataset. For a GPU, pass backend="cupy" to from_file.
"""

import numpy as np
import xarray as xr

from xpexp import shallow_water as sw

nature = sw.simulate(sw.Model.from_case("mountain", level=4, order=6), days=9, every=86400)
fields = sw.export(nature, grid=2).isel(time=slice(4, None))
analyses = xr.Dataset(
    {"u": fields.u, "v": fields.v, "gh": fields.surface_height, "orog": fields.orography}
).assign_coords(time=np.datetime64("2024-01-10", "ns") + np.arange(6) * np.timedelta64(1, "D"))

model = sw.Model.from_file(analyses, level=4, select={"time": "2024-01-10"})
run = sw.simulate(model, until="2024-01-15", every=86400)
scores = sw.verify(run, analyses)
print(scores)
assert all(lead.rmse < lead.persistence_rmse / 2 for lead in scores.leads[1:])
scores.plot("forecast.png")
