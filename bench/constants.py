"""List the numbers that shape the default method's answer: `python -m bench.constants`.

Each distinct number of each named constant or function counts once. Left out are 0 and 1, guards
against rounding, what bounds memory or draws a histogram, and within functions 2 and a half.
"""

import ast
from collections.abc import Iterator
from pathlib import Path

from hdclust_gpu.clustering import hierarchy

_NO_EFFECT = {
    "_BLOCK",
    "_LEAVES",
    "_STRIP",
    "_QUEUED",
    "_BYTES_PER_VALUE",
    "_LEAST_SHAPE",
    "_HISTOGRAM_BINS",
    "describe",
}
#: Quantiles and the exponent that define a deviation and keep a p-value above 0.
_DEFINITIONS = {"ONE_DEVIATION", "valley_pvalue"}


def _numbers(node: ast.AST, plain: tuple) -> Iterator[float]:
    value = node.value if isinstance(node, ast.Constant) else None
    if isinstance(value, int | float) and value > 1e-3 and value not in plain:
        yield value
    for child in ast.iter_child_nodes(node):
        yield from _numbers(child, plain)


def main() -> None:
    total = 2  # The least size of a group, in findings.py, and the least p-value, 1e-4.
    for path in sorted(Path(hierarchy.__file__).parent.glob("*.py")):
        for node in ast.parse(path.read_text()).body:
            name = (
                ast.unparse(node.targets[0])
                if isinstance(node, ast.Assign)
                else getattr(node, "name", "")
            )
            plain = (1,) if isinstance(node, ast.Assign) else (0.5, 1, 2)
            if (
                found := sorted(set(_numbers(node, plain)))
            ) and name not in _NO_EFFECT | _DEFINITIONS:
                print(f"{path.stem}.{name}: {found}")
                total += len(found)
    print(f"{total} numbers")


if __name__ == "__main__":
    main()
