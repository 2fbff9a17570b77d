"""The algorithms as dense NumPy recursions. Nothing here uses decentorch.

Where the library buffers delayed messages, this builds the DT-GO paper's relay nodes.
"""

import copy
import itertools
from functools import cache

import numpy as np


class DenseNetwork:
    """`edges(k)` maps (sender, receiver) to the delay. Rounds before 0 must be answered too."""

    def __init__(self, n, edges, metropolis=False):
        self.n, self.edges, self.metropolis = n, cache(edges), metropolis
        delayed = {(*edge, d) for k in range(200) for edge, d in edges(k).items() if d}
        self.relays, self.origin = {}, list(range(n))
        for u, v, delay in sorted(delayed):
            self.relays[u, v, delay] = range(len(self.origin), len(self.origin) + delay)
            self.origin += [u] * delay
        self.size = len(self.origin)
        self.row, self.column = cache(self._row), cache(self._column)

    def _relaying(self):
        matrix = np.zeros((self.size, self.size))
        for chain in self.relays.values():
            matrix[chain[1:], chain[:-1]] = 1
        return matrix

    def _row(self, k):
        if self.metropolis:
            return self._metropolis(k)
        matrix = self._relaying()
        matrix[range(self.n), range(self.n)] = 1
        for (u, v), delay in self.edges(k).items():
            matrix[v, u] = delay == 0
        for (u, v, delay), chain in self.relays.items():
            matrix[chain[0], u] = 1
            matrix[v, chain[-1]] = self.edges(k - delay).get((u, v)) == delay
        return matrix / matrix.sum(1, keepdims=True)

    def _column(self, k):
        if self.metropolis:
            return self._metropolis(k)
        matrix = self._relaying()
        matrix[range(self.n), range(self.n)] = 1
        for (u, v), delay in self.edges(k).items():
            matrix[self.relays[u, v, delay][0] if delay else v, u] = 1
        for (_, v, _), chain in self.relays.items():
            matrix[v, chain[-1]] = 1
        return matrix / matrix.sum(0)

    def _metropolis(self, k):
        degree = np.bincount([u for u, _ in self.edges(k)], minlength=self.n)
        matrix = np.zeros((self.n, self.n))
        for u, v in self.edges(k):
            matrix[v, u] = 1 / (1 + max(degree[u], degree[v]))
        return matrix + np.diag(1 - matrix.sum(1))

    def stationary(self, rounds):
        """π_0 .. π_{rounds - 1} of the real nodes, from π_k = π_{k+1} W_k far in the future."""
        pi, history = np.full(self.size, 1 / self.size), []
        for k in reversed(range(rounds + 1500)):
            pi = pi @ self.row(k)
            history.append(pi[: self.n])
        return np.array(history[::-1][:rounds])

    def pad(self, values):
        """Add rows of zeros for the relays."""
        return np.concatenate([values, np.zeros((self.size - self.n, *values.shape[1:]))])


class Momentum:
    def __init__(self, lr, momentum=0.0):
        self.lr, self.momentum, self.velocity = lr, momentum, 0

    def __call__(self, gradient):
        self.velocity = self.momentum * self.velocity + gradient
        return -self.lr * self.velocity


class Adam:
    def __init__(self, lr, momentum=0.9):
        self.lr, self.momentum, self.first, self.second, self.steps = lr, momentum, 0, 0, 0

    def __call__(self, gradient):
        self.steps += 1
        self.first = self.momentum * self.first + (1 - self.momentum) * gradient
        self.second = 0.999 * self.second + 0.001 * gradient**2
        scale = np.sqrt(self.second / (1 - 0.999**self.steps)) + 1e-8
        return -self.lr * self.first / (1 - self.momentum**self.steps) / scale


def dtgo(net, start, gradient, update, overlap, pi):
    n, x = net.n, start[net.origin]
    for k in range(len(pi) - 1):
        u = update(gradient(x[:n]))
        if overlap:
            x = net.row(k) @ x + net.pad(u / (n * pi[k + 1][:, None]))
        else:
            x = net.row(k) @ (x + net.pad(u / (n * pi[k][:, None])))
        yield x[:n]


def frost(net, start, gradient, update, pi, lr_scales=1.0):
    n, x = net.n, start[net.origin]
    g = gradient(start)
    z = net.pad(g / (n * pi[0][:, None]))
    for k in range(len(pi) - 1):
        x = net.row(k) @ x + net.pad(lr_scales * update(z[:n]) / pi[k + 1].sum())
        g, previous = gradient(x[:n]), g
        z = net.row(k) @ z + net.pad((g - previous) / (n * pi[k + 1][:, None]))
        yield x[:n]


def frost_as_printed(matrix, x, gradient, alpha, steps):
    """Equation (10) of the paper, whose tracker follows the sum of the gradients."""
    y, z = np.eye(len(x)), gradient(x)
    for _ in range(steps):
        old = gradient(x) / np.diag(y)[:, None]
        y, x = matrix @ y, matrix @ x - alpha * z
        z = matrix @ z + gradient(x) / np.diag(y)[:, None] - old
        yield x


def push_sum(net, start, gradient, update, overlap, steps):
    n, mass, weight = net.n, net.pad(start), net.pad(np.ones((net.n, 1)))
    for k in range(steps):
        u = net.pad(update(gradient(mass[:n] / weight[:n])))
        mass = net.column(k) @ mass + u if overlap else net.column(k) @ (mass + u)
        weight = net.column(k) @ weight
        yield mass[:n] / weight[:n]


def dsgd(net, x, gradient, update, overlap, steps):
    for k in range(steps):
        u = update(gradient(x))
        x = net.row(k) @ x + u if overlap else net.row(k) @ (x + u)
        yield x


def centralized(x, gradient, update, steps):
    for _ in range(steps):
        x = x + update(gradient(x).mean(0))
        yield x


def row_dgd(net, x, gradient, update, steps):
    """Equation (9) of the FROST paper, with the update in place of -α N g."""
    y = np.eye(net.n)
    for k in range(steps):
        x = net.row(k) @ x + update(gradient(x)) / (net.n * np.diag(y)[:, None])
        y = net.row(k) @ y
        yield x


def ab(net, start, gradient, update, steps, *, rows_only=False):
    """Equation (7) of the FROST paper; with one matrix, equation (2)."""
    n, x, g = net.n, start[net.origin], gradient(start)
    z = net.pad(g)
    for k in range(steps):
        x = net.row(k) @ x + net.pad(update(z[:n]))
        g, previous = gradient(x[:n]), g
        z = (net.row(k) if rows_only else net.column(k)) @ z + net.pad(g - previous)
        yield x[:n]


def push_diging(net, start, gradient, update, steps):
    n, mass, weight, g = net.n, net.pad(start), net.pad(np.ones((net.n, 1))), gradient(start)
    z = net.pad(g)
    for k in range(steps):
        mass = net.column(k) @ mass + net.pad(weight[:n] * update(z[:n] / weight[:n]))
        weight = net.column(k) @ weight
        g, previous = gradient(mass[:n] / weight[:n]), g
        z = net.column(k) @ z + net.pad(g - previous)
        yield mass[:n] / weight[:n]


def incremental(start, gradient, update, steps):
    """On a graph with a link from each node to the next."""
    x, n = start.copy(), len(start)
    own_updates = [copy.deepcopy(update) for _ in range(n)]
    for k in range(steps):
        x[k % n] += own_updates[k % n](gradient(x)[k % n])
        x[(k + 1) % n] = x[k % n]
        yield x.copy()


def _decode(code):
    """For a 0/1 code, the mean over the sets of rows that hold each partition once."""
    n = code.shape[1]
    if not all(len(set(row[row != 0])) == 1 for row in code):
        return np.linalg.pinv(code.T, rcond=1e-11) @ np.full(n, 1 / n)
    subsets = np.array(list(itertools.product([0, 1], repeat=len(code))))
    covers = subsets[(subsets @ (code > 0) == 1).all(1)]
    return covers.mean(0) * (code > 0).sum(1) / n


def cdgd(net, x, gradient, update, code, steps, *, printed_epsilon=None):
    """`gradient` is the coded one. With `printed_epsilon`, the paper's update (6)."""
    n, weights = net.n, np.zeros((net.n, net.n))
    for i, heard in enumerate(net.row(0) > 0):
        weights[i, heard] = _decode(code[heard])
    norms = np.abs(weights).sum(1)
    fit = np.hstack([weights.clip(min=0), (-weights).clip(min=0)]) / norms[:, None]
    pi = np.linalg.matrix_power(fit[:, :n] + fit[:, n:], 4096)[0]
    stretch = 1 / (pi @ (1 / norms))
    both, surplus = np.stack([x, x]), np.zeros((2, *x.shape))
    for _ in range(steps):
        if printed_epsilon is None:
            u = stretch * update(gradient(both[0]))
            both[0] = fit @ np.vstack([both[0] + u, both[0] - u])
        else:
            u = stretch * np.stack([update(gradient(both[0])), -update(gradient(both[1]))])
            mixed = fit @ np.vstack(both) + printed_epsilon * surplus
            both, surplus = mixed + u, net.column(0) @ surplus + both - mixed
        yield both[0].copy()


def daeron(net, start, gradient, update, overlap, steps, *, rate=None, project=lambda x: x):
    """Algorithm 1 of the paper: sets of single updates, and no table."""
    n, updates, sent = net.n, {}, {}
    known, x = [set() for _ in range(n)], np.tile(start, (n, 1))
    for k in range(steps):
        before = [set(each) for each in known]
        for i, u in enumerate(update(gradient(x))):
            updates[i, k] = u
            known[i].add((i, k))
        for (u, v), delay in net.edges(k).items():
            sent.setdefault(k + delay, []).append((v, set((before if overlap else known)[u])))
        for v, news in sent.pop(k, []):
            known[v] |= news
        rates = [1 / n if rate is None else rate(k + 1, len(each)) for each in known]
        sums = [sum(updates[key] for key in each) for each in known]
        x = project(start + np.array(rates)[:, None] * sums)
        yield x
