import argparse
import warnings
from functools import partial

from bench.papers import cosci, ifpca
from hdclust_gpu import HdclustWarning

TABLES = {
    **{f"cosci-{number}": partial(cosci.screening_table, number) for number in (1, 2, 3, 4)},
    "cosci-6": cosci.pairs_table,
    "cosci-A.10": cosci.noise_table,
    "ifpca-4": ifpca.baselines_table,
    "ifpca-5": ifpca.variants_table,
    "ifpca-9": ifpca.strength_table,
    "ifpca-10": ifpca.sparsity_table,
}

parser = argparse.ArgumentParser(prog="python -m bench.papers", description="Reproduce tables.")
parser.add_argument("tables", nargs="*", help=f"any of {', '.join(TABLES)}; all by default")
parser.add_argument("--scale", type=float, default=1.0, help="multiplies the repetitions")
arguments = parser.parse_args()
if unknown := set(arguments.tables) - set(TABLES):
    parser.error(f"no such table: {', '.join(sorted(unknown))}")

warnings.simplefilter("ignore", HdclustWarning)  # An empty selection is a result here.
for name in arguments.tables or TABLES:
    TABLES[name](arguments.scale)
