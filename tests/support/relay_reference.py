"""SparseRelay, gossiped momentum and DiLoCo as dense NumPy recursions, without decentorch.

Packets reach all nodes at once here, so agreeing with this shows that the relaying loses none.
"""

from types import SimpleNamespace

import numpy as np

from tests.support import drift_reference


def _to_bits(values, bits, rounding):
    fraction, exponent = np.frexp(np.float32(values).astype(float))
    return np.ldexp(rounding(fraction * 2**bits) / 2**bits, exponent)


def packet(values, group):
    """What one node's packet says, as a dense vector."""
    levels, groups = 127 // group, -(-len(values) // group)
    blocks = -(-groups // 64)
    stride, said = -(-groups // blocks), np.zeros_like(values)
    coarse = _to_bits(np.abs(values), 17, np.floor)  # Of entries as close as this, the last wins.
    for start in range(0, len(values), stride * group):
        block = np.arange(start, min(start + stride * group, len(values)))
        members = [block[first::stride] for first in range(min(stride, len(block)))]
        chosen = [max(each, key=lambda place: (coarse[place], place)) for each in members]
        if (sizes := np.abs(values[chosen])).any():
            typical = (sizes**2).sum() / sizes.sum()
            scale = _to_bits((sizes.max() + (typical - sizes.max()) / levels) / levels, 8, np.round)
            said[chosen] = scale * np.clip(np.round(values[chosen] / scale), -levels, levels)
    return said


def _packets(unsent, group):
    return np.array([packet(row, group) for row in unsent])


def _lead(wait, overlap, beta):
    return min((wait - 1) / 2 + overlap, beta / (1 - beta))


def _bfloat16(values):
    return _to_bits(values, 8, np.round)


class _Exchange:
    """The buffers of a model of one small tensor, which count in one unit."""

    def __init__(self, start, group, wait):
        self.group, self.fading = group, 0.14 / wait**0.5
        self.unsent, self.bias = np.zeros_like(start), np.zeros_like(start)
        self.unit, self.square, self.count, self.measured = 1.0, 0.0, 0, 0

    def take(self):
        fresh = _packets(self.unsent, self.group)
        self.unsent = self.unsent - fresh
        return fresh

    def hear(self, packets):
        """Returns their mean in true units, and the factor that converts to the new unit."""
        self.bias = self.bias + self.fading * (packets - packets.mean(0))
        mean, self.count, old = self.unit * packets.mean(0), self.count + 1, self.unit
        if self.count <= 16 or self.count % 4 == 0:
            self.measured += 1
            self.square += max(0.08, 1 / self.measured) * ((mean**2).mean() - self.square)
        if self.count in (1, 2, 4, 8) or self.count % 16 == 0:
            self.unit = self.square**0.5
        self.unsent, self.bias = (each * old / self.unit for each in (self.unsent, self.bias))
        return mean, old / self.unit


def relayed_gradients(net, start, gradient, update, steps, group, overlap, adam=False):
    exchange, beta = _Exchange(start, group, group), 0.9 if adam else update.momentum
    x, z, late = start, start.mean(0), None
    for _ in range(steps):
        unsent, mean = (1 - exchange.fading) * exchange.unsent, 0 * z
        exchange.unsent = unsent + gradient(x) / exchange.unit - exchange.bias
        if late is not None:
            mean, _ = exchange.hear(late)
        if overlap:
            late = exchange.take()
        else:
            mean, _ = exchange.hear(exchange.take())
        u = update(mean)
        z = z + u
        x = np.tile(z + _lead(group, overlap, beta) * u, (net.n, 1))
        if adam:
            directions = exchange.unsent / np.linalg.norm(exchange.unsent, axis=1, keepdims=True)
            x -= 0.25 * ((1 + beta) / (1 - beta)) ** 0.5 * np.linalg.norm(u) * directions
        yield x


def _largest_of(drift, group):
    """What a packet of this drift says, as a dense vector."""
    spans, (said, ignored) = [SimpleNamespace(start=0, count=len(drift))], np.zeros((2, len(drift)))
    sent = drift_reference.take(spans, group, drift.copy(), 0 * drift, float, 1.0, [1.0])
    weights = np.array([[1.0], [0], [0]])
    drift_reference.add(spans, group, ignored, said, ignored, float, sent, weights)
    return said


def relayed_updates(
    net, start, gradient, update, steps, group, overlap, interval, adam=False, offsets_from=None
):
    """From the packet of step `offsets_from` on, offsets move, as on plainly skewed data."""
    n, wait, beta = net.n, group * interval, update.momentum
    bunching = min((interval - 1) * n / (4 * group), 1)
    assert steps <= 64 or not adam, "later, the factor on a node's own steps falls"
    own = np.interp(bunching, [0, 1], [max(1.1 / n**0.5, 0.35) if adam else 0.6, 1])
    gain = np.interp(bunching, [0, 1], [1.1 / n**0.5, min(1.1 / n**0.5, 2 / n)]) if adam else 1 / n
    keep = (1 - (0.14 if adam else 0.07) * (1 - 1 / wait) / wait**0.5) ** interval
    weight, less = gain / own / keep, min(beta, 0.25)
    rate = _bfloat16((1 - beta) / (wait + 16) / update.lr / own)
    update = type(update)(own * update.lr * (1 if adam else (1 - less) / (1 - beta)), less)
    z, offsets, late = start.mean(0), np.zeros_like(start), None
    x, first = np.tile(z, (n, 1)), gradient(start)

    def add(packets, has_offsets):
        nonlocal x, z, offsets
        x, z = x + weight * packets.sum(0) - packets, z + weight * packets.sum(0)
        offsets = offsets + has_offsets * rate * (packets.mean(0) - packets)

    for k in range(steps):
        x = x + update((gradient(x) if k else first) - offsets)
        if late is not None:
            late = add(*late)
        if (k + 1) % interval == 0:
            x = z + float(np.float32(keep)) * (x - z)
            packets = np.array([_largest_of(row, group) for row in x - z])
            late = packets, offsets_from is not None and k + 1 >= offsets_from
            if not overlap:
                late = add(*late)
        yield x


def gossiped_momentum(net, start, gradient, update, steps, beta=None, gain=1):
    n, x, pi = net.n, start[net.origin], net.stationary(steps)
    beta = update.momentum if beta is None else beta
    momentum, last = np.zeros_like(x), 0
    for k in range(steps):
        momentum[:n] = 0.8 * momentum[:n] + 0.2 * gradient(x[:n]) / (n * pi[max(k - 1, 0)][:, None])
        momentum = net.row(k - 1) @ momentum if k else momentum
        u = update(momentum[:n].copy())
        x, last = net.row(k) @ (x + net.pad(gain * (u - beta * last) / (1 - beta))), u
        yield x[:n]


def diloco(net, start, gradient, update, steps, local_steps, outer_lr, outer_momentum):
    """Algorithm 1 of the paper: one model, and one outer optimizer."""
    x, model, velocity = start, start[0], 0
    for k in range(steps):
        x = x + update(gradient(x))
        if (k + 1) % local_steps == 0:
            outer_gradient = model - x.mean(0)
            velocity = outer_momentum * velocity + outer_gradient
            model = model - outer_lr * (outer_gradient + outer_momentum * velocity)
            x = np.tile(model, (net.n, 1))
        yield x


def gossip_diloco(net, start, gradient, update, steps, local_steps, outer_lr, outer_momentum):
    n, anchor, pi = net.n, start[net.origin], net.stationary(steps)
    x, velocity = start, 0
    for k in range(steps):
        x = x + update(gradient(x))
        if (k + 1) % local_steps == 0:
            change, round = x - anchor[:n], k // local_steps
            velocity = outer_momentum * velocity + change
            step = outer_lr * (change + outer_momentum * velocity) / (n * pi[round][:, None])
            anchor = net.row(round) @ (anchor + net.pad(step))
            x = anchor[:n]
        yield x
