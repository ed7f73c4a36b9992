import ast
import gc
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import jax
import pytest

import jaxvr
from jaxvr.tracing import compiling
from tests.reference import KEY, assert_near

ROOT = Path(jaxvr.__file__).parent
LAYERS = [
    ["_support"],
    ["tracing"],
    ["results", "finance"],
    ["dist", "moments", "descent"],
    ["inputs"],
    ["samplers", "controls"],
    ["proposals", "conditioning"],
    ["jumps"],
    ["engine", "samples"],
    ["tuning"],
    ["derivatives", "levels", "studies", "checking"],
    ["estimators", "splitting"],
    ["plot"],
]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            yield from (
                [node.module] if isinstance(node, ast.ImportFrom) else (name.name for name in node.names)
            )


@pytest.mark.slow
def test_imports_point_one_way():
    depth, upward = {name: number for number, layer in enumerate(LAYERS) for name in layer}, set()
    for path in set(ROOT.rglob("*.py")) - {ROOT / "__init__.py"}:
        own = path.relative_to(ROOT).parts[0].removesuffix(".py")
        others = {module.split(".")[1] for module in imports_of(path) if module.startswith("jaxvr.")}
        upward |= {(own, other) for other in others - {own} if depth[other] >= depth[own]}
    assert upward == set()


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.slow
def test_a_loop_over_models_holds_a_bounded_number_of_memory_maps(monkeypatch):
    monkeypatch.setattr(compiling, "_MOST_KEPT", 2)
    monkeypatch.delattr(jax, "clear_caches")

    def maps_after(mean):
        assert_near(jaxvr.estimate(KEY, lambda z: z[0] + mean, 1, 1000), mean)
        gc.collect()
        return len(Path("/proc/self/maps").read_text().splitlines())

    counts = [maps_after(mean + 0.123) for mean in range(7)]
    assert counts[-1] < counts[2] + 20  # one program has more


@pytest.mark.slow
def test_every_package_that_the_source_imports_is_declared():
    settings = Path(__file__).parents[1] / "pyproject.toml"
    project = tomllib.loads(settings.read_text(encoding="utf-8"))["project"]
    extras = project["optional-dependencies"]
    declared = {
        re.match(r"\w+", line)[0] for line in project["dependencies"] + extras["plot"] + extras["progress"]
    }
    imported = {module.split(".")[0] for path in ROOT.rglob("*.py") for module in imports_of(path)}
    assert imported - sys.stdlib_module_names - declared == {"jaxvr"}


def test_type_checkers_are_told_that_it_has_annotations():
    assert (ROOT / "py.typed").is_file()


@pytest.mark.slow
def test_importing_changes_no_setting_and_loads_nothing_slow():
    script = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import jaxvr
assert all(jax.config.values[name] == value for name, value in before[0].items())
assert before[1] == dict(os.environ)
assert not {"matplotlib", "optax", "scipy.stats", "tqdm"} & set(sys.modules)
jax.config.update("jax_num_cpu_devices", 3)  # refused once a back end has started
"""
    subprocess.run([sys.executable, "-c", script], check=True)
