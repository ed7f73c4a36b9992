"""One estimate over two real processes on loopback, each with two CPU devices."""

import contextlib
import json
import os
import re
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from tests.engine import distributed_worker

PATIENCE = 300  # seconds, after which a hung process fails the test


def free_address():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def two_processes(task, folder):
    address = free_address()
    return started([([distributed_worker.__file__, address, index, task], {}) for index in "01"], folder)


@contextlib.contextmanager
def started(programs, folder):
    """A Python process for each pair of arguments and environment variables."""
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    with contextlib.ExitStack() as stack:
        processes = []
        for index, (arguments, variables) in enumerate(programs):
            process = subprocess.Popen(
                [sys.executable, *arguments],
                stdout=subprocess.PIPE,
                stderr=stack.enter_context(open(folder / f"{index}.log", "w")),
                env=environment | {"JAX_PLATFORMS": "cpu"} | variables,
                bufsize=0,
            )
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        yield processes


def results(lines):
    """Gloo prints to stdout as well."""
    return (json.loads(line) for line in lines if line.startswith(b"[") and line[1:2].isdigit())


def assert_as_in_one_process(reports, is_thorough):
    assert reports[0] == reports[1]
    alone = distributed_worker.estimates(None, is_thorough)
    for (value, stderr, n), expected in zip(reports[0], alone, strict=True):
        assert n == expected.n
        np.testing.assert_allclose(value, expected.value, rtol=2e-6)
        np.testing.assert_allclose(stderr, expected.stderr, rtol=2e-3)


@pytest.mark.parametrize(("task", "killed"), [("endless", 1), ("one sweep", 1), ("endless", 0)])
@pytest.mark.slow
def test_two_processes_agree_and_then_neither_outlives_the_other(task, killed, tmp_path):
    with two_processes(task, tmp_path) as processes:
        reports = [[next(results(process.stdout))] for process in processes]
        while task == "endless" and "±" not in (tmp_path / "0.log").read_text(errors="replace"):
            assert processes[0].poll() is None
            time.sleep(0.1)  # until the bar shows a partial result
        processes[killed].kill()
        survivor = processes[1 - killed]
        output, _ = survivor.communicate(timeout=PATIENCE)
    assert_as_in_one_process(reports, is_thorough=False)
    assert survivor.returncode != 0
    assert not list(results(output.splitlines()))


@pytest.mark.slow
def test_the_manuals_program_joins_by_address_and_by_slurms_variables(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "long-runs.md").read_text(encoding="utf-8")
    program, by_address = re.findall(r"^```python title.*?\n(.*?)^```", page, re.MULTILINE | re.DOTALL)
    address = free_address()
    joining = by_address.replace("first-machine:1234", address).strip()  # the line numbers must not move
    first = program.replace("jax.distributed.initialize()", joining)
    host, port = address.split(":")
    slurm = {"JOB_ID": "1", "STEP_NODELIST": host, "NTASKS": "2", "PROCID": "1", "LOCALID": "0"}
    programs = [
        (["-c", first], {"JAX_COORDINATOR_BIND_ADDRESS": address}),
        (
            ["-c", program],
            {f"SLURM_{name}": value for name, value in slurm.items()} | {"JAX_COORDINATOR_PORT": port},
        ),
    ]
    with started(programs, tmp_path) as processes:
        outputs = [process.communicate(timeout=PATIENCE)[0].decode() for process in processes]
    assert [process.returncode for process in processes] == [0, 0]
    value, half_width = map(float, re.search(r"([\d.]+) ± ([\d.]+)", outputs[0]).groups())
    assert abs(value - np.exp(0.05)) < 2.3 * half_width and "±" not in outputs[1]


@pytest.mark.slow
def test_tuners_tolerances_jit_and_merge(tmp_path):
    with two_processes("thorough", tmp_path) as processes:
        outputs = [process.communicate(timeout=PATIENCE)[0] for process in processes]
    assert [process.returncode for process in processes] == [0, 0]
    assert_as_in_one_process([list(results(output.splitlines())) for output in outputs], is_thorough=True)
