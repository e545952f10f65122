"""Every speed ratio of the project: python -m bench.speed. Run nothing else meanwhile."""

import importlib
from itertools import chain
from pathlib import Path

from bench.common import print_ratios

if __name__ == "__main__":
    names = sorted(path.stem for path in Path(__file__).parent.glob("speed_*.py"))
    modules = (importlib.import_module(f"bench.{name}") for name in names)
    print_ratios(chain.from_iterable(module.ratios() for module in modules))
