"""A conic program in the forms that other solvers take."""

import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import jaxcone as jc
from jaxcone._problem.matrices import to_dense


def to_scipy(matrix):
    """A matrix of a program as a SciPy sparse array, without making a sparse one dense."""
    if not isinstance(matrix, BCOO):
        return scipy.sparse.csc_array(np.asarray(to_dense(matrix)))
    index, data = np.asarray(matrix.indices), np.asarray(matrix.data)
    stored = (index < matrix.shape).all(axis=1)  # BCOO pads with indices out of range
    return scipy.sparse.csc_array((data[stored], index[stored].T), shape=matrix.shape)


def standard_cone(block):
    """The peers' cone for a block, and the map of its leading rows into that cone."""
    kind = type(block).__name__
    if kind == "RotatedLorentz":
        return "Lorentz", np.sqrt(0.5) * np.array([[1, 1], [1, -1]])
    if kind == "DualExponential":
        return "Exponential", np.array([[1, -1], [-1, 0]])
    if kind == "DualPower":
        return "Power", np.diag(1 / np.array([block.alpha, 1 - block.alpha]))
    return kind, None


class Standard:
    """Sparse data with the rows in SCS's order of cones, which is that of `KINDS`."""

    KINDS = ("Zero", "Orthant", "Lorentz", "PSD", "Exponential", "Power")

    def __init__(self, problem):
        rows = {kind: [] for kind in (*self.KINDS, "Free")}
        change = scipy.sparse.eye_array(problem.b.size, format="lil")
        self.power, start = [], 0
        for block, count in jc.Product(problem.cone)._stretches():
            kind, turn = standard_cone(block)
            if kind == "Power":
                self.power += [float(block.alpha)] * count
            for _ in range(count):
                if turn is not None:
                    change[start : start + 2, start : start + 2] = turn
                rows[kind].append(np.arange(start, start + block.dim))
                start += block.dim
        order = [index for kind in self.KINDS for index in rows[kind]]
        change = change.tocsr()[np.concatenate([np.zeros(0, int), *order])]

        self.sign, self.offset = -1 if problem.maximize else 1, float(problem.offset)
        self.A = scipy.sparse.csc_array(change @ to_scipy(problem.A))
        self.b = change @ np.asarray(problem.b)
        self.q = self.sign * np.array(problem.q)
        self.P = scipy.sparse.csc_array((self.q.size,) * 2)
        if problem.P is not None:
            self.P = self.sign * to_scipy(problem.P)
        self.zero, self.orthant = len(rows["Zero"]), len(rows["Orthant"])
        self.lorentz = [len(index) for index in rows["Lorentz"]]
        self.psd = [int(np.sqrt(2 * len(index))) for index in rows["PSD"]]
        self.exponential = len(rows["Exponential"])

    def clarabel(self, seconds):
        """Status and value from Clarabel at its defaults."""
        import clarabel

        cones = [clarabel.ZeroConeT(self.zero), clarabel.NonnegativeConeT(self.orthant)]
        cones += map(clarabel.SecondOrderConeT, self.lorentz)
        cones += map(clarabel.PSDTriangleConeT, self.psd)
        cones += [clarabel.ExponentialConeT()] * self.exponential
        cones += map(clarabel.PowerConeT, self.power)
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.time_limit = False, seconds
        P = scipy.sparse.triu(self.P, format="csc")
        result = clarabel.DefaultSolver(
            P, self.q, self.A, self.b, cones, settings
        ).solve()
        return str(result.status), self.sign * result.obj_val + self.offset

    def scs(self, seconds):
        """Status and value from SCS at a tolerance of 1e-7."""
        import scs

        # SCS lists the other triangle.
        order = np.arange(self.b.size)
        start = self.zero + self.orthant + sum(self.lorentz)
        for size in self.psd:
            low, high = np.triu_indices(size)
            order[start : start + len(low)] = start + high * (high + 1) // 2 + low
            start += len(low)
        data = {"P": scipy.sparse.triu(self.P, format="csc"), "c": self.q}
        data |= {"A": self.A.tocsr()[order].tocsc(), "b": self.b[order]}
        cones = {"z": self.zero, "l": self.orthant, "q": self.lorentz, "s": self.psd}
        cones |= {"ep": self.exponential, "p": self.power}
        settings = {"eps_abs": 1e-7, "eps_rel": 1e-7, "time_limit_secs": seconds}
        info = scs.solve(data, cones, verbose=False, **settings)["info"]
        status = info["status"].split(" - ")[0].replace(" (", ", ")
        return status, self.sign * info["pobj"] + self.offset
