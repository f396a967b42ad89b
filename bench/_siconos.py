"""Read the linear complementarity and friction problems of the Siconos test suite."""

import numpy as np


class _Tokens:
    """A file as a stream of numbers. Whatever follows the data is never read."""

    def __init__(self, path):
        self.path, self.words, self.used = path, path.read_text().split(), 0

    def take(self, count, dtype=float):
        words = self.words[self.used : self.used + count]
        if len(words) < count:
            raise ValueError(f"{self.path} ends before its data do.")
        self.used += count
        return np.array(words, dtype)

    def matrix(self):
        storage, rows, columns = self.take(3, int)
        if storage == 0:
            self.take(2)
            return self.take(rows * columns).reshape(columns, rows).T
        if storage != 1:
            raise ValueError(f"{self.path} has the unknown storage type {storage}.")
        _, block_rows, block_columns = self.take(3, int)
        row_ends = np.append(0, self.take(block_rows, int))
        column_ends = np.append(0, self.take(block_columns, int))
        pointers, indices = (self.take(count, int) for count in self.take(2, int))
        owners = np.repeat(np.arange(len(pointers) - 1), np.diff(pointers))
        matrix = np.zeros((rows, columns))
        for i, j in zip(owners, indices, strict=True):
            (top, bottom), (left, right) = row_ends[i : i + 2], column_ends[j : j + 2]
            values = self.take(1 + (bottom - top) * (right - left))[1:]
            matrix[top:bottom, left:right] = values.reshape(right - left, -1).T
        return matrix


def read_lcp(path):
    """M and q of the problem `0 <= x`, `0 <= M x + q`, `<x, M x + q> = 0`."""
    tokens = _Tokens(path)
    (size,) = tokens.take(1, int)
    return tokens.matrix(), tokens.take(size)


def read_contact(path):
    """W, q and the friction coefficients of a contact problem."""
    tokens = _Tokens(path)
    dimension, contacts = tokens.take(2, int)
    return tokens.matrix(), tokens.take(dimension * contacts), tokens.take(contacts)


def friction_error(W, q, mu, r):
    """`norm(r - project(r - y)) / norm(q)` for the shifted velocity y, in plain NumPy."""
    r = np.asarray(r)
    y = (W @ r + q).reshape(len(mu), -1)
    y[:, 0] += mu * np.linalg.norm(y[:, 1:], axis=1)
    z = r.reshape(y.shape) - y
    radius = np.linalg.norm(z[:, 1:], axis=1)
    normal = np.maximum(z[:, 0] + mu * radius, 0) / (1 + mu**2)
    shrink = mu * normal / np.maximum(radius, 1e-300)
    edge = np.column_stack([normal, shrink[:, None] * z[:, 1:]])
    inside = (radius <= mu * z[:, 0]) & (z[:, 0] >= 0)
    nearest = np.where(inside[:, None], z, edge)
    return np.linalg.norm(r - nearest.ravel()) / np.linalg.norm(q)
