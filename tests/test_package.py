import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxvr

LAYERS = [
    ["_support"],
    ["tracing", "finance"],
    ["results"],
    ["dist", "moments", "descent"],
    ["inputs"],
    ["samplers", "controls", "conditioning"],
    ["proposals"],
    ["engine", "samples"],
    ["tuning"],
    ["derivatives", "studies"],
    ["plot"],
]


def test_imports_point_one_way():
    depth = {name: number for number, layer in enumerate(LAYERS) for name in layer}
    root, upward = Path(jaxvr.__file__).parent, set()
    for path in set(root.rglob("*.py")) - {root / "__init__.py"}:
        own = path.relative_to(root).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxvr"):
                other = node.module.split(".")[1]
                if other != own and depth[other] >= depth[own]:
                    upward.add((own, other))
    assert upward == set()


@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
def test_a_loop_over_models_stays_within_the_limit_on_memory_maps(tmp_path):
    script = """
import pathlib, jax, jaxvr
from jaxvr._support import housekeeping
count = lambda: len(open("/proc/self/maps").readlines())
def run(mean):
    result = jaxvr.estimate(jax.random.key(0), lambda z: z[0] + mean, 1, 1000)
    assert abs(result.value - mean) < 4 * result.stderr
    return count()
first, second = run(1.0), run(2.0)
assert second > first + 20
housekeeping._MAP_LIMIT = pathlib.Path("limit")
housekeeping._MAP_LIMIT.write_text(str(second))
assert run(3.0) < second
"""
    subprocess.run([sys.executable, "-c", script], check=True, cwd=tmp_path)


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
