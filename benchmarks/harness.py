"""What the benchmarks share: the command line, timing, peak memory and tables."""

import argparse
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--device", default="cpu", help="JAX platform to run on: cpu, gpu or tpu")
    return arguments


def use_device(platform: str, x64: bool = True) -> None:
    import jax

    jax.config.update("jax_enable_x64", x64)
    jax.config.update("jax_default_device", jax.devices(platform)[0])


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    """Seconds for one call, and its result. Waits for JAX where JAX is loaded."""
    start = time.perf_counter()
    result = run()
    if jax := sys.modules.get("jax"):
        jax.block_until_ready(result)
    return time.perf_counter() - start, result


def in_fresh_process(module: str, *arguments: str) -> tuple[float, str]:
    """Seconds from start to exit of `python -m module arguments`, and what it printed."""
    command = [sys.executable, "-m", module, *arguments]
    return timed(lambda: subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout)


def peak_megabytes() -> float:
    """This process's peak resident memory."""
    if sys.platform == "linux":  # there, getrusage inherits the parent's peak
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) * 1024 / 1e6
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, ready for the docs."""
    print(f"\n### {title}\n\n| " + " | ".join(header) + " |\n|" + "---|" * len(header))
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
