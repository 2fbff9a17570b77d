"""The algorithms on rounded messages and slices, in NumPy. Nothing here uses decentorch."""

import numpy as np


def rounded(x, wire):
    if wire == "int8":  # For fewer entries than a block.
        scale = (np.abs(x).max(1, keepdims=True) / 127).astype(np.float32).clip(min=1e-37)
        return np.rint(x / scale) * scale
    # torch goes to bfloat16 through float32.
    for bits in {None: [], "float32": [24], "bfloat16": [24, 8]}[wire]:
        mantissa, exponent = np.frexp(x)
        x = np.ldexp(np.rint(np.ldexp(mantissa, bits)), exponent - bits)
    return x


class Stream:
    """One vector's messages. Each slice goes through the rounds on its own relay nodes."""

    def __init__(self, net, matrix, start, wire=None, slices=1, every=1, *, primed=False):
        self.n, self.matrix, self.wire, self.every = net.n, matrix, wire, every
        width, size = -(-start.shape[1] // slices), start.shape[1]
        self.places = [min(each * width, size - width) + np.arange(width) for each in range(slices)]
        self.relays = [
            rounded(start[:, p], wire)[net.origin[net.n :]] * primed for p in self.places
        ]

    def change(self, k, x, early=True):
        """What step k adds to x. If `early`, the message left in the first step of its turn."""
        round, which = divmod(k // self.every, len(self.places))
        change, place = np.zeros_like(x), self.places[which]
        if k % self.every == 0 or not early:
            self.sent = rounded(x[:, place], self.wire)
        if k % self.every == self.every - 1:
            mixed = self.matrix(round) @ np.vstack([self.sent, self.relays[which]])
            change[:, place], self.relays[which] = mixed[: self.n] - self.sent, mixed[self.n :]
        return change


def gossip(net, x, gradient, update, steps, *, overlap, corrected=False, **wire):
    """DSGD, or if `corrected` DT-GO."""
    model, pi = Stream(net, net.row, x, primed=True, **wire), net.stationary(steps + 1)
    for k in range(steps):
        u = update(gradient(x)) / (net.n * pi[k + overlap][:, None] if corrected else 1)
        x = x + u + model.change(k, x if overlap else x + u, overlap)
        yield x


def push_sum(net, mass, gradient, update, steps, *, overlap, **wire):
    weight = np.ones((net.n, 1))
    masses, weights = Stream(net, net.column, mass, **wire), Stream(net, net.column, weight)
    for k in range(steps):
        u = update(gradient(mass / weight))
        mass = mass + u + masses.change(k, mass if overlap else mass + u, overlap)
        weight = weight + weights.change(k, weight)
        yield mass / weight


def frost(net, x, gradient, update, steps, **wire):
    pi, g = net.stationary(steps + 1)[:, :, None], gradient(x)
    z, model = g / (net.n * pi[0]), Stream(net, net.row, x, primed=True, **wire)
    # Where π changes from round to round, a rounded tracker would lose the mean gradient.
    tracker = Stream(net, net.row, x, **wire | ({} if np.allclose(pi, pi[0]) else {"wire": None}))
    for k in range(steps):
        x = x + model.change(k, x) + update(z) / pi[k + 1].sum()
        g, previous = gradient(x), g
        z = z + tracker.change(k, z) + (g - previous) / (net.n * pi[k + 1])
        yield x


def ab(net, x, gradient, update, steps, **wire):
    z = g = gradient(x)
    model, tracker = (
        Stream(net, net.row, x, primed=True, **wire),
        Stream(net, net.column, x, **wire),
    )
    for k in range(steps):
        x = x + model.change(k, x) + update(z)
        g, previous = gradient(x), g
        z = z + tracker.change(k, z) + g - previous
        yield x


def push_diging(net, mass, gradient, update, steps, **wire):
    z = g = gradient(mass)
    weight = np.ones((net.n, 1))
    masses, tracker = (Stream(net, net.column, mass, **wire) for _ in range(2))
    weights = Stream(net, net.column, weight)
    for k in range(steps):
        mass = mass + masses.change(k, mass) + weight * update(z / weight)
        weight = weight + weights.change(k, weight)
        g, previous = gradient(mass / weight), g
        z = z + tracker.change(k, z) + g - previous
        yield mass / weight


def surplus(net, x, gradient, update, steps, *, tracking, gamma, **wire):
    """Di-CS-SVRG without variance reduction, or if not `tracking` D-DGD, with windows of 1."""
    y = z = g = np.zeros_like(x)
    model = Stream(net, net.row, x, **wire)
    surpluses, tracker = (Stream(net, net.column, x, **wire) for _ in range(2))
    for k in range(steps):
        g, previous = gradient(x), g
        z, moved = z + g - previous, model.change(k, x)
        x = x + moved + gamma * y + update(z if tracking else g)
        y = y + surpluses.change(k, y) - moved - gamma * y
        z = z + tracker.change(k, z)
        yield x
