from pathlib import Path

import flowio
import numpy as np

import hdclust_gpu as hd

# 4,000 events of four populations, each dim (0) or bright (1) for each marker.
rng = np.random.default_rng(0)
markers = ["CD3", "CD4", "CD8", "CD19"]
populations = np.array([[1, 1, 0, 0], [1, 0, 1, 0], [0, 0, 0, 1], [0, 0, 0, 0]])
bright = np.repeat(populations, [1800, 1100, 700, 400], axis=0)
events = 150 * np.sinh(rng.normal(4 * bright, 0.4))
with Path("tube.fcs").open("wb") as file:
    flowio.create_fcs(file, events.ravel(), ["FL1-A", "FL2-A", "FL3-A", "FL4-A"], markers)

result = hd.discover(hd.read_matrix("tube.fcs"), random_state=0)
print(result)
print(result.samples["name"].value_counts().to_string())
result.save("tube")
