"""Run in a process of its own: print results from all devices as JSON.

With a port and a rank for arguments, it joins a second process over loopback.
"""

import json
import sys

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcone as jc

MATRICES = np.random.default_rng(0).uniform(-1, 1, (8, 4, 4))


def spectrum(mesh, jit=False):
    def search(A):
        problem = jc.Eigenproblem(abs(A + A.T), jc.Orthant(4))
        return jc.search(problem, key=jax.random.key(1), starts=203, mesh=mesh)

    found = (jax.jit(search) if jit else search)(MATRICES[0])
    count = int(found.count)
    return [
        np.asarray(column)[:count].tolist() for column in (found.values, found.hits)
    ]


def gradients(mesh):
    def total(matrices):
        solve = jax.vmap(lambda A: jc.solve(jc.Eigenproblem(A, jc.Lorentz(4))))
        return solve(matrices).value.sum()

    if mesh is None:
        return jax.jit(jax.grad(total))(MATRICES).tolist()
    sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
    gradient = jax.jit(jax.grad(total))(jax.device_put(MATRICES, sharding))
    assert {shard.data.shape for shard in gradient.addressable_shards} == {(2, 4, 4)}
    return gradient.tolist()


def layers(q, kinds):
    """The mean of a projection and the solutions of some problems that it solves."""
    cone, eye = jc.Lorentz(4), np.eye(4)
    problems = (
        jc.Complementarity(lambda x, q: x - q, cone, q),
        jc.ConicProgram(-q, -eye, np.zeros(4), cone, eye),
        jc.NonlinearProgram(lambda x, q: ((x - q) ** 2).sum(), args=q, domain=cone),
    )
    points = [jc.solve(problem).x for problem in problems[:kinds]]
    return sum(points, cone.project(q)) / (1 + kinds)


def layer_gradients(mesh, by_device):
    """On a mesh with explicit axes, by a bare `vmap` or within `shard_map`."""
    # Within `shard_map` no array is sharded, so one kind of problem stands for all.
    batch = PartitionSpec("batch")
    mapped = jax.vmap(lambda q: layers(q, kinds=1 if by_device else 3))
    if by_device:
        mapped = jax.shard_map(
            mapped, mesh=mesh, in_specs=batch, out_specs=batch, check_vma=False
        )
    points = jax.device_put(MATRICES[:, 0], NamedSharding(mesh, batch))
    with jax.set_mesh(mesh):
        gradient = jax.jit(jax.grad(lambda q: (mapped(q) ** 2).sum()))(points)
    assert {shard.data.shape for shard in gradient.addressable_shards} == {(2, 4)}
    return gradient.tolist()


def main(port=None, rank=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", 4 if port is None else 2)
    if port is not None:
        address = f"127.0.0.1:{port}"
        jax.distributed.initialize(
            address,
            num_processes=2,
            process_id=int(rank),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
    results = {"search": spectrum(jax.make_mesh((4,), ("starts",)))}
    if port is None:
        results["jit"] = spectrum(jax.make_mesh((2, 2), ("a", "b")), jit=True)
        results["gradients"] = gradients(
            jax.make_mesh((4,), ("batch",), (AxisType.Auto,))
        )
        mesh = jax.make_mesh((4,), ("batch",))
        results["layers"] = [layer_gradients(mesh, manual) for manual in (False, True)]
    print(json.dumps(results))


if __name__ == "__main__":
    main(*sys.argv[1:])
