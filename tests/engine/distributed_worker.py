"""One of the two processes of `test_distributed.py`. It prints each result as a line of JSON."""

import json
import sys

import jax
import jax.numpy as jnp

import jaxvr


def f(z):
    return jnp.exp(z.sum() / 2)


def estimates(mesh, is_thorough):
    key = jax.random.key(0)
    yield jaxvr.estimate(key, f, 2, 100_003, mesh=mesh)
    if is_thorough:
        yield jaxvr.auto_estimate(key, lambda z: jnp.cos(z.sum()), 2, rtol=1e-3, mesh=mesh, progress=True)
        yield jax.jit(lambda key: jaxvr.estimate(key, f, 2, rtol=0.01, mesh=mesh))(key)
        yield jaxvr.merge([jaxvr.estimate(part, f, 2, 100_003, mesh=mesh) for part in jax.random.split(key)])


def report(result):
    print(json.dumps([float(result.value), float(result.stderr), int(result.n)]), flush=True)


def main(address, index, task):
    jax.config.update("jax_num_cpu_devices", 2)
    jax.distributed.initialize(
        address,
        num_processes=2,
        process_id=int(index),
        coordinator_bind_address=address,
        cluster_detection_method="deactivate",
        heartbeat_timeout_seconds=20,
        shutdown_timeout_seconds=20 if task == "thorough" else 2,
    )
    mesh = jax.sharding.Mesh(jax.devices(), "draws")
    for result in estimates(mesh, task == "thorough"):
        report(result)
    if task == "endless":
        report(jaxvr.estimate(jax.random.key(1), f, 2, 2**40, mesh=mesh, progress=True))
    elif task == "one sweep":
        report(jaxvr.estimate(jax.random.key(1), f, 2, 2**32, mesh=mesh))


if __name__ == "__main__":
    main(*sys.argv[1:])
