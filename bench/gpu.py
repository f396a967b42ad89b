"""The dense layers at the batch sizes of a GPU, beside qpax and, if installed, Moreau."""

import importlib.util

from bench._harness import Table
from bench.layers import HEADER, WORKLOADS, compare


def run(options):
    peers = [
        name for name in ("qpax", "Moreau") if importlib.util.find_spec(name.lower())
    ]
    rows = []
    for workload in ["qp20"] if options.quick else WORKLOADS:
        for batch in 128, 4096:
            rows += compare(workload, ["jaxcone", *peers], batch, "float64", seeds=1)
    yield Table("gpu", HEADER, rows)
