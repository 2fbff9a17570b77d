"""SparseRelay, gossiped momentum and DiLoCo as dense NumPy recursions, without decentorch.

Packets reach all nodes at once here, so agreeing with this shows that the relaying loses none.
"""

import numpy as np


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


def relayed_gradients(net, start, gradient, update, steps, group, overlap):
    fading, lead = 0.14 / group**0.5, _lead(group, overlap, update.momentum)
    x, z = start, start.mean(0)
    unsent = bias = late = np.zeros_like(start)
    for _ in range(steps):
        unsent = (1 - fading) * unsent + gradient(x) - bias
        fresh = _packets(unsent, group)
        unsent, heard, late = unsent - fresh, late if overlap else fresh, fresh
        bias = bias + fading * (heard - heard.mean(0))
        u = update(heard.mean(0))
        z = z + u
        yield (x := np.tile(z + lead * u, (net.n, 1)))


def relayed_updates(net, start, gradient, update, steps, group, overlap, interval, adam=False):
    """With the constants for groups of up to 20."""
    wait, own = group * interval, (1.2 if overlap or interval > 1 else 0.56) / net.n
    keep, lead = 1 - 0.14 / wait**0.5, _lead(wait, overlap, 0.9 if adam else update.momentum)
    gain, lead = (0.63 * net.n**0.5, 0.7 * lead) if adam else (1, lead)
    x, z = start, start.mean(0)
    unsent = bias = late = last = nothing = np.zeros_like(start)
    for k in range(steps):
        u = update(gradient(x)) * gain
        unsent, last = keep * (unsent - lead * last) + (1 + lead) * u - bias, u
        fresh = nothing if (k + 1) % interval else _packets(unsent, group)
        unsent, heard, late = unsent - fresh, late if overlap else fresh, fresh
        bias = bias if adam else bias + (1 - keep) * (heard - heard.mean(0))
        z = z + heard.mean(0)
        yield (x := z + own * (unsent + overlap * fresh))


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
