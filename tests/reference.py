"""References in plain NumPy and mpmath, which share no code with the library."""

import functools

import mpmath
import numpy as np

import jaxcone as jc


def smat(vector):
    order = int(np.sqrt(2 * len(vector)))
    matrix = np.zeros((order, order))
    entries = iter(vector)
    for j in range(order):
        for i in range(j + 1):
            matrix[i, j] = matrix[j, i] = next(entries) / (1 if i == j else np.sqrt(2))
    return matrix


def svec(matrix):
    pairs = [(i, j) for j in range(len(matrix)) for i in range(j + 1)]
    return np.array([matrix[i, j] * (1 if i == j else np.sqrt(2)) for i, j in pairs])


def multiply(p, q):
    """The product of reals, complex numbers, quaternions or octonions, on the last axis."""
    if p.shape[-1] == 1:
        return p * q
    (a, b), (c, d) = np.split(p, 2, axis=-1), np.split(q, 2, axis=-1)
    first = multiply(a, c) - multiply(conjugate(d), b)
    return np.concatenate([first, multiply(d, a) + multiply(b, conjugate(c))], axis=-1)


def conjugate(p):
    return np.concatenate([p[..., :1], -p[..., 1:]], axis=-1)


def hermitian_basis(order, dim):
    """The matrix of each coordinate vector, with shape (dim, order, order, width)."""
    width = (dim - order) // max(order * (order - 1) // 2, 1) or 1
    basis = []
    for j in range(order):
        for i in range(j + 1):
            for unit in np.eye(width)[: 1 if i == j else width]:
                matrix = np.zeros((order, order, width))
                matrix[i, j], matrix[j, i] = unit, conjugate(unit)
                basis.append(matrix / np.linalg.norm(matrix))
    return np.array(basis)


@functools.cache
def real_embedding(order, dim):
    """The same basis, with each entry replaced by the real matrix that multiplies by it."""
    basis = hermitian_basis(order, dim)
    width = basis.shape[-1]
    blocks = multiply(basis[..., None, :], np.eye(width))
    return blocks.transpose(0, 1, 4, 2, 3).reshape(dim, order * width, order * width)


@functools.cache
def albert_table():
    """`<e_a o e_b, e_c>` in the Albert algebra."""
    basis = hermitian_basis(3, 27)
    products = multiply(basis[:, None, :, :, None], basis[None, :, None]).sum(axis=3)
    table = np.tensordot(products, basis, ([2, 3, 4], [1, 2, 3]))
    return (table + table.transpose(1, 0, 2)) / 2


def project(blocks, x):
    """The projection onto a cone, or onto the product of a list of cones."""
    x = np.asarray(x, float)
    if isinstance(blocks, list | tuple):
        ends = np.cumsum([block.dim for block in blocks])[:-1]
        return np.concatenate(list(map(project, blocks, np.split(x, ends))))
    match blocks:
        case jc.Product():
            return project([b for b, n in blocks._stretches() for _ in range(n)], x)
        case jc.Zero():
            return np.zeros_like(x)
        case jc.Free():
            return x
        case jc.Orthant():
            return np.maximum(x, 0)
        case jc.Lorentz():
            radius = np.linalg.norm(x[1:])
            if radius <= abs(x[0]):
                return x * (x[0] > 0)
            return (x[0] + radius) / 2 * np.append(1, x[1:] / radius)
        case jc.RotatedLorentz():
            turn = np.eye(len(x))
            turn[:2, :2] = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
            return turn @ project(jc.Lorentz(len(x)), turn @ x)
        case jc.Circular():
            angle, radius = float(blocks.angle), np.linalg.norm(x[1:])
            if radius == 0:
                return x * (x[0] > 0)
            if np.arctan2(radius, x[0]) <= angle:
                return x
            edge = np.append(np.cos(angle), np.sin(angle) * x[1:] / radius)
            return max(edge @ x, 0) * edge
        case jc.LinearImage():
            return project_image(np.asarray(blocks.matrix, float), blocks.cone, x)
        case jc.PSD():
            values, vectors = np.linalg.eigh(smat(x))
            return svec(vectors * np.maximum(values, 0) @ vectors.T)
        case jc.HermitianPSD() | jc.QuaternionPSD():
            basis = real_embedding(blocks.order, blocks.dim)
            values, vectors = np.linalg.eigh(np.tensordot(x, basis, 1))
            nearest = vectors * np.maximum(values, 0) @ vectors.T
            return np.tensordot(basis, nearest) * blocks.order / len(nearest)
        case jc.Albert():
            # L(x) has the eigenvalues (l_i + l_j) / 2, and e lies where i = j.
            values, vectors = np.linalg.eigh(np.tensordot(x, albert_table(), 1))
            e = np.eye(27)[[0, 9, 26]].sum(axis=0)
            return vectors @ (np.maximum(values, 0) * (e @ vectors))
        case jc.Exponential():
            return project_exponential(x)
        case jc.Power():
            return project_power(float(blocks.alpha), x)
    if isinstance(blocks.dual, jc.LinearImage | jc.Exponential | jc.Power):
        return project_dual(blocks.dual, x)
    raise TypeError(f"no reference projection for {blocks}")


def bisect(is_past, lower, upper, steps):
    """The point of an interval at which `is_past` turns true."""
    for _ in range(steps):
        middle = (lower + upper) / 2
        lower, upper = (lower, middle) if is_past(middle) else (middle, upper)
    return (lower + upper) / 2


@mpmath.workdps(50)
def project_exponential(point):
    """Friberg's equation for `rho = x / y`, by bisection in 50 digits."""
    (x, y, z), exp = map(mpmath.mpf, point), mpmath.exp
    if y > 0 and y * exp(x / y) <= z:
        return point
    if x > 0 and x * exp(y / x - 1) <= -z:
        return 0 * point
    if x <= 0 and y <= 0:
        return np.array([x, 0, max(z, 0)], float)

    def is_past(angle):
        rho = mpmath.sinh(angle)
        left = ((rho - 1) * x + y) * exp(rho) - (x - rho * y) * exp(-rho)
        return left > (rho * rho - rho + 1) * z

    lower = mpmath.asinh(1 - y / x) if x > 0 else mpmath.mpf(-100)
    upper = mpmath.asinh(x / y) if y > 0 else mpmath.mpf(100)
    rho = mpmath.sinh(bisect(is_past, *np.clip([lower, upper], -100, 100), 90))
    ray = np.array([rho, 1, exp(rho)])
    return (ray * max(ray @ [x, y, z], 0) / (ray @ ray)).astype(float)


@mpmath.workdps(50)
def project_power(alpha, point):
    """Hien's equation for `r = |z|`, by bisection in 50 digits."""
    (x, y, z), a = map(mpmath.mpf, point), mpmath.mpf(alpha)
    if min(x, y) >= 0 and x**a * y ** (1 - a) >= abs(z):
        return point
    if max(x, y) <= 0 and (-x / a) ** a * (-y / (1 - a)) ** (1 - a) >= abs(z):
        return 0 * point

    def head(r):
        pairs = (x, a * r * (abs(z) - r)), (y, (1 - a) * r * (abs(z) - r))
        roots = [(v, c, mpmath.sqrt(v * v + 4 * c)) for v, c in pairs]
        return [(v + t) / 2 if v >= 0 else 2 * c / (t - v) for v, c, t in roots]

    def is_past(r):
        p, q = head(r)
        return p**a * q ** (1 - a) < r

    r = bisect(is_past, 0, abs(z), 130) if z else 0
    return np.array([*head(r), mpmath.sign(z) * r], float)


def project_image(matrix, blocks, x):
    """The projection onto `matrix @ cone`, by ADMM; for well-conditioned matrices."""
    matrix = matrix / np.linalg.norm(matrix, 2)
    u = w = np.zeros(matrix.shape[1])
    inverse = np.linalg.inv(matrix.T @ matrix + 0.1 * np.eye(len(u)))
    for _ in range(20000):
        v = inverse @ (matrix.T @ x + 0.1 * (u - w))
        last, u = u, project(blocks, v + w)
        w = w + v - u
        if np.abs([v - u, u - last]).max() <= 1e-14 * np.abs(x).max():
            break
    return matrix @ u


def project_dual(blocks, x):
    """The projection onto the dual cone, by Moreau's decomposition."""
    return np.asarray(x) + project(blocks, -np.asarray(x))


def difference(function, x, direction, step=1e-6):
    """The central difference of a function along a direction."""
    ahead, behind = function(x + step * direction), function(x - step * direction)
    return (np.asarray(ahead) - np.asarray(behind)) / (2 * step)
