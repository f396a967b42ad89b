"""The gradient through 20 closed-loop steps at batch 32, with cold and with warm starts."""

import numpy as np

from ._harness import Table, best_time
from ._rollouts import SYSTEMS, rollout


def run(options):
    rows = []
    for system in SYSTEMS[: 1 if options.quick else None]:
        *controller, x = system(np.random.default_rng(0), 32)
        runs = [best_time(rollout(*controller, warm), x) for warm in (False, True)]
        assert all(solved.all() for (_, (_, solved, _)), _ in runs)
        cold, warm = (1e3 * seconds for _, seconds in runs)
        steps = [float(steps.mean()) for (_, (*_, steps)), _ in runs]
        rows.append([system.__name__, cold, warm, cold / warm, *steps])
    header = ["System", "Cold, ms", "Warm, ms", "Speed-up", "Cold steps", "Warm steps"]
    yield Table("rollouts", header, rows)
