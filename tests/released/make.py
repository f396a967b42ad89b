"""Write the folder of a release: `python make.py COMMIT`, with its package on the path.

The files that a release wrote must stay as they are.
"""

import pickle
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxcone as jc

HERE = Path(__file__).parent
EXAMPLES = HERE.parent.parent / "examples"
COMMANDS = {
    "solution.json": ["solve", str(EXAMPLES / "program.cbf")],
    "spectrum.json": ["spectrum", str(EXAMPLES / "matrix.csv"), "--cone", "lorentz"],
}
INPUT = np.array([0.5, -1.0, 2.0])


def gradient_of_distance(x, args):
    return x - args[0] * args[1]


def distance(x, args):
    return jnp.sum(gradient_of_distance(x, args) ** 2)


def layers(t):
    """One layer of each kind, whose arrays and numbers depend on t."""
    eye, ones = jnp.eye(3), jnp.ones(3)
    linear = eqx.tree_at(
        lambda layer: (layer.weight, layer.bias),
        eqx.nn.Linear(3, 3, key=jax.random.key(0)),
        (t * eye, t * ones),
    )
    cones = jc.Product(
        jc.Zero(1),
        jc.Orthant(2),
        jc.Circular(3, t / 4),
        jc.Circular(3, t / 5),
        jc.LinearImage(eye + t, jc.Lorentz(3)),
        jc.PSD(2),
        jc.RotatedLorentz(3),
    )
    args = t * ones, lambda u: u
    between = gradient_of_distance, -t * ones, t * ones / 4, args
    return {
        "mixed": jc.nn.MixedComplementarityLayer(*between),
        "projection": eqx.nn.Sequential(
            [
                linear,
                eqx.nn.Lambda(lambda x: jnp.tile(x, 6)),
                jc.nn.Projection(cones),
            ]
        ),
        "conic": jc.nn.ConicLayer(
            linear,
            -eye,
            t * ones,
            jc.Circular(3, t / 4),
            t * eye,
            offset=t,
            method=jc.PathFollowing(smoothing=t / 100),
        ),
        "eigen": jc.nn.EigenLayer(
            jnp.diag(jnp.array([t, 5.0, 7.0])),
            jc.Lorentz(3),
            t * eye,
            method=jc.PseudoTransient(),
            start=jc.Start(jnp.array([t, 0.1, 0.0]), value=t),
        ),
        "nonlinear": jc.nn.NonlinearLayer(
            distance, args=args, domain=jc.Orthant(3), method=jc.AugmentedLagrangian()
        ),
        "complementarity": jc.nn.ComplementarityLayer(
            gradient_of_distance, jc.Lorentz(3), args, method=jc.SmoothingNewton()
        ),
        "cfunction": jc.nn.ComplementarityLayer(
            gradient_of_distance,
            jc.Orthant(3),
            args,
            method=jc.CFunctionNewton(jc.cfunctions.FischerBurmeister()),
        ),
    }


def output(layer):
    result = layer(INPUT)
    return np.asarray(getattr(result, "x", result))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    FOLDER = HERE / sys.argv[1]
    for name, command in COMMANDS.items():
        saving = [*command, "--quiet"] if name == "solution.json" else command
        run = [sys.executable, "-P", "-m", "jaxcone", *saving, "--save", FOLDER / name]
        subprocess.run(run, check=True)
    for name, layer in layers(2.0).items():
        eqx.tree_serialise_leaves(FOLDER / f"{name}.eqx", layer)
    np.savez(FOLDER / "outputs.npz", **{k: output(v) for k, v in layers(2.0).items()})
    problem = jc.Complementarity(lambda x, _: x**3 - INPUT, jc.Orthant(3))
    (FOLDER / "solution.pickle").write_bytes(
        pickle.dumps(jc.solve(problem, history=True))
    )
    found = jc.spectrum(jc.Eigenproblem(np.diag([5.0, 1, 3]), jc.Lorentz(3)))
    (FOLDER / "spectrum.pickle").write_bytes(pickle.dumps(found))
