"""One estimate over two real processes on loopback, each with two CPU devices."""

import contextlib
import json
import os
import socket
import subprocess
import sys
import time

import numpy as np
import pytest

from tests import distributed_worker

PATIENCE = 300  # seconds, after which a hung process fails the test


@contextlib.contextmanager
def two_processes(task, folder):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    with contextlib.ExitStack() as stack:
        processes = []
        for index in range(2):
            process = subprocess.Popen(
                [sys.executable, distributed_worker.__file__, address, str(index), task],
                stdout=subprocess.PIPE,
                stderr=stack.enter_context(open(folder / f"{index}.log", "w")),
                env=environment | {"JAX_PLATFORMS": "cpu"},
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


@pytest.mark.parametrize(
    ("task", "killed"),
    [
        ("endless", 1),
        pytest.param("one sweep", 1, marks=pytest.mark.slow),
        pytest.param("endless", 0, marks=pytest.mark.slow),
    ],
)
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
def test_tuners_tolerances_jit_and_merge(tmp_path):
    with two_processes("thorough", tmp_path) as processes:
        outputs = [process.communicate(timeout=PATIENCE)[0] for process in processes]
    assert [process.returncode for process in processes] == [0, 0]
    assert_as_in_one_process([list(results(output.splitlines())) for output in outputs], is_thorough=True)
