"""Packets of the drift for one row of one buffer, by loops over NumPy's numbers."""

import math
import struct

import numpy as np

F = np.float32


def bfloat16(value):
    """The nearest number of 8 significant bits, and the even one of two."""
    fraction, exponent = math.frexp(value)
    return F(math.ldexp(round(fraction * 256), exponent - 8))


def blocks_of(spans, group):
    """Yields each block's parameter and its groups, which are lists of indices in the buffer."""
    for parameter, span in enumerate(spans):
        entries = list(range(span.start, span.start + span.count))
        while entries:
            block, entries = entries[: 64 * group], entries[64 * group :]
            lanes = math.ceil(len(block) / group)
            yield parameter, [block[lane::lanes] for lane in range(lanes)]


def _size(drift):
    """Without the lowest 8 of a float32's 24 bits."""
    fraction, exponent = math.frexp(abs(F(drift)))
    return F(math.ldexp(math.floor(fraction * 2**16), exponent - 16))


def take(spans, group, x, z, rounded, keep, decay):
    levels, scales, codes = 127 // group, b"", []
    for parameter, groups in blocks_of(spans, group):
        chosen = []
        for members in groups:
            candidates = []
            for place, i in enumerate(members):
                drift = keep * (x[i] - rounded(z[i]))
                z[i] *= decay[parameter]
                x[i] = rounded(rounded(z[i]) + (drift if math.isfinite(drift) else 0))
                drift = x[i] - rounded(z[i])
                candidates.append((_size(drift), place, -1 if drift < 0 else 1))
            chosen.append(max(candidates))
        largest = max(F(1e-30), *(size for size, _, _ in chosen))
        whole = [int(size / largest * 256) for size, _, _ in chosen]
        typical = F(sum(each**2 for each in whole)) / F(max(sum(whole), 1))
        share = typical * F(1 / (256 * levels**2)) + F((levels - 1) / levels**2)
        scale = bfloat16(max(largest * share, F(1e-30)))
        scales += struct.pack("<f", scale)[2:]
        for size, place, sign in chosen:
            level = min(round(size / scale), levels)
            codes.append(sign * (place * levels + level) if level else 0)
    return scales + struct.pack(f"{len(codes)}b", *codes)


def add(spans, group, x, z, offsets, rounded, packet, weights):
    blocks, levels = list(blocks_of(spans, group)), 127 // group
    codes = iter(np.frombuffer(packet, np.int8)[2 * len(blocks) :].tolist())
    for number, (parameter, groups) in enumerate(blocks):
        scale = z.dtype.type(*struct.unpack("<f", b"\0\0" + packet[2 * number : 2 * number + 2]))
        for members in groups:
            code = next(codes)
            place, below = divmod(abs(code) - 1, levels)
            if not 0 <= place < len(members):
                continue
            i, value = members[place], scale * z.dtype.type(math.copysign(below + 1, code))
            a, b, c = (p if math.isfinite(p) else 0 for p in weights[:, parameter] * value)
            if a or b:
                drift = x[i] - rounded(z[i]) - b
                z[i] += a
                x[i] = rounded(rounded(z[i]) + drift)
            offsets[i] += c
