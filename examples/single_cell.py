import anndata
import numpy as np
from scipy import sparse

import hdclust_gpu as hd

# 300 cells of three types at uneven depths. Each type has 40 raised genes, among 1,500.
rng = np.random.default_rng(0)
cell_type = rng.permutation(np.repeat([0, 1, 2], [150, 100, 50]))
raised = np.arange(1500) // 40 == cell_type[:, None]
means = rng.lognormal(0, 1, 1500) * rng.lognormal(0, 0.3, (300, 1)) * np.where(raised, 8, 1)
adata = anndata.AnnData(sparse.csr_matrix(rng.poisson(means)))
adata.var_names = [f"G{number:04}" for number in range(1500)]
adata.obs["cell_type"] = np.array(["T", "B", "NK"])[cell_type]

result = hd.discover(adata, known="cell_type", key_added="hdclust", random_state=0)
print(result)
print(adata.obs.value_counts(["hdclust", "cell_type"]).head(3).to_string())

hd.plots.heatmap(result, n_features=15).figure.savefig("markers.png")
result.save("cells")
