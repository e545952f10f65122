"""What users were promised: the names, parameters and flags of release 0.1.0, and their types.

released.json is what this file printed when it was run as a script on that release.
"""

import inspect
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from typer.main import get_command

import hdclust_gpu as hd
from hdclust_gpu.cli import app

ROOT = Path(hd.__file__).parents[1]
# None now stands for the same values, and tells that SigClust was not asked for.
NEW_DEFAULTS = {("audit_clusters", "covariance"), ("audit_clusters", "n_sim")}


def parameters(function):
    """List them in order: "x" is required, "x=1" has a default, and "*x" is a keyword only."""
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + p.name + f"={p.default!r}" * (p.default is not p.empty)
        for p in inspect.signature(function).parameters.values()
    ]


def surface():
    """Map each public name to its parameters, and each command to its flags."""
    X = [[0.0, 1], [1, 0], [5, 7], [6, 5]]
    public = {name: getattr(hd, name) for name in hd.__all__}
    for space in ("datasets", "plots"):
        module = public.pop(space)
        public |= {f"{space}.{name}": getattr(module, name) for name in module.__all__}
    found = {}
    for name, value in public.items():
        error = inspect.isclass(value) and issubclass(value, Exception)
        found[name] = parameters(value) if callable(value) and not error else []
    returned = {
        "discover()": type(hd.load_result(Path(__file__).parent / "pipeline" / "format_1")),
        "read_matrix()": inspect.signature(hd.read_matrix).return_annotation,
        "sigclust()": inspect.signature(hd.sigclust).return_annotation,
        "audit_clusters()": inspect.signature(hd.audit_clusters).return_annotation,
        "dip_test()": type(hd.dip_test(X)),
    }
    for owner, cls in (public | returned).items():
        if inspect.isclass(cls):
            own = (base for base in cls.__mro__ if base.__module__.startswith("hdclust_gpu"))
            names = {*getattr(cls, "__dataclass_fields__", ()), *(n for b in own for n in vars(b))}
            for name in sorted(n for n in names if not n.startswith(("_", "set_"))):
                member = getattr(cls, name, None)
                found[f"{owner}.{name}"] = parameters(member) if inspect.isfunction(member) else []
    for name, command in get_command(app).commands.items():
        flags = [p for p in command.params if p.param_type_name == "option"]
        found[f"hdclust {name}"] = [
            f"*{flag}" + f"={p.default!r}" * (not p.required)
            for p in flags
            for flag in (*p.opts, *p.secondary_opts)
        ]
    return found


def test_every_released_name_parameter_and_flag_is_still_there():
    now, released = surface(), json.loads(Path(__file__).with_name("released.json").read_bytes())
    assert not released.keys() - now.keys()
    for name, old in released.items():
        positional = [p for p in old if not p.startswith("*")]
        assert now[name][: len(positional)] == positional, name
        kept, was = ({p.lstrip("*") for p in each} for each in (now[name], old))
        assert {(name, p.split("=")[0]) for p in was - kept} <= NEW_DEFAULTS
        assert all("=" in p for p in kept - was), f"{name} has a new required parameter"


def test_importing_and_help_load_no_numerical_library():
    script = (
        "import sys, hdclust_gpu.cli\n"
        "hdclust_gpu.cli.app(['run', '--help'], standalone_mode=False)\n"
        "print({'numpy', 'pandas', 'numba', 'scipy'} & set(sys.modules))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    assert "--adjust-for" in printed
    assert printed.endswith("set()\n")


def test_a_type_checker_knows_every_public_name_and_no_other(tmp_path):
    pytest.importorskip("mypy")
    lines = ["import hdclust_gpu as hd", "hd.discovr(1)", "text: str = hd.sigclust(1).pvalue"]
    lines += ["result: hd.Result = hd.discover(1)", *(f"hd.{name}" for name in hd.__all__)]
    (tmp_path / "use.py").write_text("\n".join(lines))
    # The libraries' own types take most of a minute to read, and are not in question.
    options = ["--config-file=", "--no-site-packages", "--ignore-missing-imports"]
    options += ["--follow-imports=silent", "--cache-dir", os.devnull, "--no-error-summary"]
    ran = subprocess.run(
        [sys.executable, "-m", "mypy", *options, "use.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(ROOT)},
        capture_output=True,
        text=True,
    )
    misspelt, mistyped = ran.stdout.splitlines()
    assert 'no attribute "discovr"' in misspelt
    assert 'expression has type "float"' in mistyped


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    print("{\n" + ",\n".join(lines) + "\n}")
