import numpy as np
import pandas as pd

# 90 tumours of three subtypes. Each subtype has 30 raised genes, among 2,000.
rng = np.random.default_rng(0)
subtype = rng.permutation(np.repeat([0, 1, 2], [40, 30, 20]))
raised = np.arange(2000)[:, None] // 30 == subtype
log_values = rng.normal(7, 1.5, (2000, 1)) + rng.normal(0, 0.5, (2000, 90)) + 2 * raised

genes = pd.Index([f"G{number:04}" for number in range(2000)], name="gene")
tumours = pd.Index([f"T{number:02}" for number in range(90)], name="tumour")
pd.DataFrame(2**log_values, genes, tumours).round(1).to_csv("expression.csv")
pd.Series(np.array(["A", "B", "C"])[subtype], tumours, name="subtype").to_csv("subtypes.csv")
