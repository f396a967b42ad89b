"""A conic program in the forms that other solvers take."""

import numpy as np
import scipy.sparse

import jaxcone as jc
from jaxcone._problem.matrices import to_dense


class Standard:
    """Sparse data with the rows in SCS's order: zero, orthant, Lorentz, PSD."""

    def __init__(self, problem):
        rows = {jc.Zero: [], jc.Orthant: [], jc.Lorentz: [], jc.PSD: [], jc.Free: []}
        A, b, start = np.array(to_dense(problem.A)), np.array(problem.b), 0
        for block, count in jc.Product(problem.cone)._stretches():
            for _ in range(count):
                index, kind = np.arange(start, start + block.dim), type(block)
                if kind is jc.RotatedLorentz:
                    turn, kind = np.sqrt(0.5) * np.array([[1, 1], [1, -1]]), jc.Lorentz
                    A[index[:2]], b[index[:2]] = (
                        turn @ A[index[:2]],
                        turn @ b[index[:2]],
                    )
                rows[kind].append(index)
                start += block.dim
        del rows[jc.Free]
        order = np.concatenate(
            [np.zeros(0, int), *(i for kind in rows.values() for i in kind)]
        )
        self.sign, self.offset = -1 if problem.maximize else 1, float(problem.offset)
        self.A, self.b = scipy.sparse.csc_array(A[order]), b[order]
        self.q = self.sign * np.array(problem.q)
        P = np.zeros((self.q.size,) * 2) if problem.P is None else to_dense(problem.P)
        self.P = scipy.sparse.csc_array(self.sign * np.array(P))
        self.zero, self.orthant = len(rows[jc.Zero]), len(rows[jc.Orthant])
        self.lorentz = [len(index) for index in rows[jc.Lorentz]]
        self.psd = [int(np.sqrt(2 * len(index))) for index in rows[jc.PSD]]

    def clarabel(self, seconds):
        """Status and value from Clarabel at its defaults."""
        import clarabel

        cones = [clarabel.ZeroConeT(self.zero), clarabel.NonnegativeConeT(self.orthant)]
        cones += map(clarabel.SecondOrderConeT, self.lorentz)
        cones += map(clarabel.PSDTriangleConeT, self.psd)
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
        start = self.zero + self.orthant + sum(self.lorentz)
        order = [np.arange(start)]
        for size in self.psd:
            low, high = np.triu_indices(size)
            order.append(start + high * (high + 1) // 2 + low)
            start += len(low)
        order = np.concatenate(order)
        data = {"P": scipy.sparse.triu(self.P, format="csc"), "c": self.q}
        data |= {"A": self.A.tocsr()[order].tocsc(), "b": self.b[order]}
        cones = {"z": self.zero, "l": self.orthant, "q": self.lorentz, "s": self.psd}
        settings = {"eps_abs": 1e-7, "eps_rel": 1e-7, "time_limit_secs": seconds}
        info = scs.solve(data, cones, verbose=False, **settings)["info"]
        return info["status"].split(" - ")[0].replace(" (", ", "), self.sign * info[
            "pobj"
        ] + self.offset
