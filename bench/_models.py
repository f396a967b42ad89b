"""Parametrised CVXPY models of the kinds that people put in a layer.

A builder takes a random generator and a batch size. Its `Model` holds a value for each
parameter, with a leading batch axis unless the batch shares it.
"""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse


class Model(NamedTuple):
    problem: cp.Problem
    values: dict
    output: cp.Variable

    def sample(self, lane):
        """The values for one problem of the batch."""
        return [v[lane] if v.ndim > p.ndim else v for p, v in self.values.items()]

    def loss(self, outputs):
        """A smooth function of each output, in which every entry counts differently."""
        weights = np.cos(np.arange(self.output.size, dtype=outputs.dtype))[None]
        outputs = outputs.reshape(-1, self.output.size)
        return (outputs * (weights + outputs)).sum()

    def reference(self, values):
        """The output by Clarabel, at tolerances far below its defaults."""
        for parameter, value in zip(self.values, values, strict=True):
            parameter.value = value
        tight = dict.fromkeys(["tol_gap_abs", "tol_gap_rel", "tol_feas"], 1e-13)
        with warnings.catch_warnings(action="ignore"):  # It may stop a little short.
            self.problem.solve(cp.CLARABEL, warm_start=False, **tight)
        return np.array(self.output.value)

    def errors(self, lane, output, gradients):
        """How far one lane's output, and the gradient of `loss` there, are from Clarabel's.

        The gradient is compared with central differences along a random direction in each
        parameter that the batch does not share, relative to the size of such a slope.
        """
        rng, values = np.random.default_rng(lane), self.sample(lane)
        wanted = self.reference(values)
        directions, slope, squares = [], 0.0, 0.0
        for value, batch, gradient in zip(
            values, self.values.values(), gradients, strict=True
        ):
            own = batch.shape != value.shape or len(output) == 1
            directions.append(own * rng.normal(size=value.shape))
            if own:
                gradient = gradient[lane] if batch.shape != value.shape else gradient
                slope += np.sum(directions[-1] * gradient)
                squares += np.sum(np.square(gradient))

        def miss(step):
            ahead, behind = (
                self.loss(
                    self.reference(
                        [v + h * d for v, d in zip(values, directions, strict=True)]
                    )
                )
                for h in (step, -step)
            )
            difference = (ahead - behind) / (2 * step)
            return abs(slope - difference) / max(squares**0.5, abs(difference), 1e-2)

        # A long step may cross a kink, and a short one magnifies Clarabel's error.
        in_output = np.abs(output[lane] - wanted).max() / max(1, np.abs(wanted).max())
        return in_output, min(map(miss, (1e-3, 1e-4, 1e-5)))


def safety_filter(rng, batch, inputs=4, barriers=8):
    """The control nearest to a desired one, under constraints that differ by sample."""
    u, desired = cp.Variable(inputs), cp.Parameter(inputs)
    G, h = cp.Parameter((barriers, inputs)), cp.Parameter(barriers)
    values = {
        desired: 2 * rng.normal(size=(batch, inputs)),
        G: rng.normal(size=(batch, barriers, inputs)),
        h: rng.uniform(0.1, 1, (batch, barriers)),
    }
    distance = cp.sum_squares(u - desired)
    return Model(cp.Problem(cp.Minimize(distance), [G @ u <= h]), values, u)


def mpc(rng, batch, states=12, inputs=4, horizon=20):
    """Control of a marginally stable linear system with bounded inputs."""
    dynamics = np.eye(states) + 0.1 * rng.normal(size=(states, states))
    dynamics /= np.abs(np.linalg.eigvals(dynamics)).max()
    actuation = rng.normal(size=(states, inputs))
    x, u = cp.Variable((horizon + 1, states)), cp.Variable((horizon, inputs))
    first = cp.Parameter(states)
    motion = [x[0] == first, x[1:] == x[:-1] @ dynamics.T + u @ actuation.T]
    cost = cp.sum_squares(x) + 0.1 * cp.sum_squares(u)
    problem = cp.Problem(cp.Minimize(cost), [*motion, u <= 0.3, u >= -0.3])
    return Model(problem, {first: rng.normal(size=(batch, states))}, u)


def portfolio(rng, batch, assets=200, factors=10):
    """Mean-variance weights without short sales, under a factor model of the risk."""
    loadings = 0.1 * rng.normal(size=(factors, assets))
    specific = rng.uniform(0.1, 0.3, assets)
    w, returns = cp.Variable(assets), cp.Parameter(assets)
    variance = cp.sum_squares(loadings @ w) + cp.sum_squares(cp.multiply(specific, w))
    utility = cp.Maximize(returns @ w - 5 * variance)
    problem = cp.Problem(utility, [cp.sum(w) == 1, w >= 0])
    return Model(problem, {returns: 0.05 * rng.normal(size=(batch, assets))}, w)


def lasso(rng, batch, rows=60, features=40):
    """Sparse codes for a batch of signals, in a dictionary that they share."""
    code = cp.Variable(features)
    atoms, signal = cp.Parameter((rows, features)), cp.Parameter(rows)
    cost = cp.sum_squares(atoms @ code - signal) + 5 * cp.norm1(code)
    values = {
        atoms: rng.normal(size=atoms.shape),
        signal: rng.normal(size=(batch, rows)),
    }
    return Model(cp.Problem(cp.Minimize(cost)), values, code)


def denoise(rng, batch, length=500):
    """A piecewise constant signal, recovered by a penalty on its total variation."""
    x, noisy = cp.Variable(length), cp.Parameter(length)
    cost = cp.sum_squares(x - noisy) + cp.norm1(cp.diff(x))
    clean = rng.normal(size=(batch, length // 20)).repeat(20, axis=1)
    values = {noisy: clean + 0.3 * rng.normal(size=clean.shape)}
    return Model(cp.Problem(cp.Minimize(cost)), values, x)


def shortest_path(rng, batch, side=12):
    """A regularised unit flow between opposite corners of a grid."""
    line = scipy.sparse.eye_array(side, side - 1) - scipy.sparse.eye_array(
        side, side - 1, k=-1
    )
    same = scipy.sparse.eye_array(side)
    incidence = np.hstack(
        [scipy.sparse.kron(*pair).toarray() for pair in ((same, line), (line, same))]
    )
    supply = np.r_[1, np.zeros(side**2 - 2), -1]
    flow, lengths = cp.Variable(incidence.shape[1]), cp.Parameter(incidence.shape[1])
    cost = lengths @ flow + 0.5 * cp.sum_squares(flow)
    problem = cp.Problem(cp.Minimize(cost), [incidence @ flow == supply, flow >= 0])
    return Model(problem, {lengths: rng.uniform(0.5, 1.5, (batch, flow.size))}, flow)


def risk_budget(rng, batch, assets=30):
    """The best return under a limit on risk, whose matrix differs by sample."""
    w, returns = cp.Variable(assets), cp.Parameter(assets)
    root = cp.Parameter((assets, assets))
    limits = [cp.norm(root @ w) <= 0.3, cp.sum(w) == 1, w >= 0]
    values = {
        returns: rng.normal(size=(batch, assets)),
        root: rng.normal(size=(batch, assets, assets)) / np.sqrt(assets),
    }
    return Model(cp.Problem(cp.Maximize(returns @ w), limits), values, w)


def max_cut(rng, batch, order=12):
    """The semidefinite relaxation of a maximum cut."""
    X, weights = (
        cp.Variable((order, order), symmetric=True),
        cp.Parameter((order, order)),
    )
    cost = cp.sum(cp.multiply(weights, X))
    problem = cp.Problem(cp.Minimize(cost), [X >> 0, cp.diag(X) == 1])
    return Model(problem, {weights: rng.normal(size=(batch, order, order))}, X)


def logistic(rng, batch, rows=50, features=10):
    """Logistic regression with a ridge penalty, as a function of its features."""
    beta, X = cp.Variable(features), cp.Parameter((rows, features))
    margins = cp.multiply(rng.choice([-1.0, 1.0], rows), X @ beta)
    cost = cp.sum(cp.logistic(-margins)) + 0.5 * cp.sum_squares(beta)
    values = {X: rng.normal(size=(batch, rows, features))}
    return Model(cp.Problem(cp.Minimize(cost)), values, beta)


def capped_softmax(rng, batch, classes=50):
    """A softmax in which no class gets more than five times its share."""
    p, scores = cp.Variable(classes), cp.Parameter(classes)
    utility = cp.Maximize(scores @ p + cp.sum(cp.entr(p)))
    problem = cp.Problem(utility, [cp.sum(p) == 1, p <= 5 / classes])
    return Model(problem, {scores: 2 * rng.normal(size=(batch, classes))}, p)


def trading(rng, batch, assets=40):
    """Trades that sum to zero, each at a cost of its size to the power 3/2."""
    trade, costs, signal = (
        cp.Variable(assets),
        cp.Variable(assets),
        cp.Parameter(assets),
    )
    impact = cp.PowCone3D(costs, np.ones(assets), trade, 2 / 3)
    profit = cp.Maximize(signal @ trade - cp.sum(costs) - 0.1 * cp.sum_squares(trade))
    problem = cp.Problem(profit, [cp.sum(trade) == 0, impact])
    return Model(problem, {signal: rng.normal(size=(batch, assets))}, trade)


def svm(rng, batch, rows=60, features=8):
    """A soft-margin classifier, as a function of its features."""
    w, bias, X = cp.Variable(features), cp.Variable(), cp.Parameter((rows, features))
    labels = rng.choice([-1.0, 1.0], rows)
    hinge = cp.sum(cp.pos(1 - cp.multiply(labels, X @ w + bias)))
    values = {X: rng.normal(size=(batch, rows, features)) + 0.3 * labels[None, :, None]}
    return Model(cp.Problem(cp.Minimize(hinge + cp.sum_squares(w))), values, w)


def matching(rng, batch, side=15):
    """The doubly stochastic matrix nearest to a matrix of scores."""
    X, scores = cp.Variable((side, side)), cp.Parameter((side, side))
    sums = [cp.sum(X, axis=0) == 1, cp.sum(X, axis=1) == 1, X >= 0]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - scores)), sums)
    return Model(problem, {scores: rng.normal(size=(batch, side, side))}, X)


def landing(rng, batch, horizon=25):
    """A powered descent, with a limit on the thrust and a glide slope at each step."""
    r, v = cp.Variable((horizon + 1, 3)), cp.Variable((horizon + 1, 3))
    thrust, first = cp.Variable((horizon, 3)), cp.Parameter(6)
    net, sizes = thrust - np.tile([0, 0, 1.0], (horizon, 1)), cp.norm(thrust, axis=1)
    limits = [r[0] == first[:3], v[0] == first[3:], r[-1] == 0, v[-1] == 0, sizes <= 3]
    limits += [v[1:] == v[:-1] + 0.4 * net, r[1:] == r[:-1] + 0.2 * (v[1:] + v[:-1])]
    limits += [cp.norm(r[1:-1, :2], axis=1) <= 2 * r[1:-1, 2]]
    problem = cp.Problem(cp.Minimize(cp.sum(sizes) + cp.sum_squares(thrust)), limits)
    values = rng.normal(size=(batch, 6)) * [2, 2, 1, 0.5, 0.5, 0.3] + [
        0,
        0,
        10,
        0,
        0,
        -1,
    ]
    return Model(problem, {first: values}, thrust)


def battery(rng, batch, hours=96):
    """When to charge a lossy store, given the prices."""
    charge, drain, level = (cp.Variable(hours, nonneg=True) for _ in range(3))
    prices, flow = cp.Parameter(hours), charge - drain
    stored = level == cp.hstack([1, level[:-1]]) + 0.9 * charge - drain
    cost = prices @ flow + 0.1 * (cp.sum_squares(charge) + cp.sum_squares(drain))
    limits = [stored, charge <= 1, drain <= 1, level <= 4]
    daily = (
        2 + np.sin(np.arange(hours) / 4)[None] + 0.3 * rng.normal(size=(batch, hours))
    )
    return Model(cp.Problem(cp.Minimize(cost), limits), {prices: daily}, level)


def inpainting(rng, batch, side=10):
    """An image from half of its pixels, by isotropic total variation."""
    image, seen = cp.Variable((side, side)), cp.Parameter((side, side))
    weights = np.where(rng.uniform(size=(side, side)) < 0.5, 2, 0.3)
    cost = cp.sum_squares(cp.multiply(weights, image - seen)) + 0.2 * cp.tv(image)
    values = {seen: rng.normal(size=(batch, side, side)).cumsum(1).cumsum(2) / 3}
    return Model(cp.Problem(cp.Minimize(cost)), values, image)


def fair_rates(rng, batch, flows=40, links=25):
    """Proportionally fair rates for flows that share the links of a network."""
    routes = np.zeros((links, flows))
    for flow in range(flows):
        routes[rng.choice(links, 3, replace=False), flow] = 1
    rates, capacities = cp.Variable(flows), cp.Parameter(links)
    utility = cp.Maximize(cp.sum(cp.log(rates)))
    problem = cp.Problem(utility, [routes @ rates <= capacities])
    return Model(problem, {capacities: rng.uniform(1, 5, (batch, links))}, rates)


MODELS = {
    build.__name__: build
    for build in (
        safety_filter,
        mpc,
        portfolio,
        lasso,
        denoise,
        shortest_path,
        risk_budget,
        max_cut,
        logistic,
        capped_softmax,
        trading,
        svm,
        matching,
        landing,
        battery,
        inpainting,
        fair_rates,
    )
}
