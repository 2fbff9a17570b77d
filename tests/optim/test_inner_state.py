"""What a joiner takes over of a peer's inner optimizer."""

import copy
import json
from collections import deque

import pytest
import torch

from decentorch.comm.open import handover, two_parts
from decentorch.optim.saving import inner_state, snapshots
from tests.support.stand_in_gpu import gpus


def built(kind=torch.optim.AdamW, device="cpu", steps=0, **options):
    weights = [torch.ones(shape, device=device, requires_grad=True) for shape in [(20, 10), ()]]
    inner = kind([{"params": [each]} for each in weights], **options)
    for _ in range(steps):
        step(inner)
    return inner


def weights_of(inner):
    return [group["params"][0] for group in inner.param_groups]


def step(inner):
    for each in weights_of(inner):
        each.grad = each.detach().sin()
    inner.step()


def sent(snapshot):
    header, tensors = handover.copied(snapshot)
    return handover.Snapshot(json.loads(json.dumps(header)), tensors)


def snapshot_of(inner):
    return sent(snapshots.take(inner, weights_of(inner)))


ODD = {
    "count": 7,
    "phase": "warm",
    "is_on": True,
    "nothing": None,
    "history": [torch.arange(3), (1.5, [torch.ones(2, 2, dtype=torch.bfloat16)])],
    "table": {3: {"a": torch.tensor(2.0)}, (1, 2): torch.float16},
    "window": deque([1, 2], maxlen=4),
    "shape": torch.Size([2, 3]),
}


def test_a_joiner_takes_state_and_groups_of_any_shape():
    peer, joiner = built(steps=1), built()
    for place in peer.param_groups[1], peer.state[weights_of(peer)[0]], peer.state["shared"]:
        place.update(copy.deepcopy(ODD))
    peer.state["calls"], joiner.state["stale"] = 5, 1
    snapshots.restore(joiner, snapshot_of(peer))
    for place in (
        joiner.param_groups[1],
        joiner.state[weights_of(joiner)[0]],
        joiner.state["shared"],
    ):
        assert repr({name: place[name] for name in ODD}) == repr(ODD)
    assert joiner.state["calls"] == 5
    assert "stale" not in joiner.state


def test_references_stay_references_and_functions_stay_the_joiners_own():
    peer, joiner = built(), built(foreach=True)
    shared = torch.ones(3)
    peer.state["links"] = [shared, shared, weights_of(peer)[1]]
    peer.param_groups[0]["rule"], joiner.param_groups[0]["rule"] = [torch.ones(1), min], max
    assert [id(each) for each in inner_state.describe(peer)[1]] == [id(shared)]
    snapshots.restore(joiner, snapshot_of(peer))
    first, second, weight = joiner.state["links"]
    assert first is second
    assert weight is weights_of(joiner)[1]
    assert (joiner.param_groups[0]["rule"], joiner.param_groups[0]["foreach"]) == (max, True)


def test_after_a_slow_handover_counters_match_the_older_state_and_the_lr_is_new():
    peer, joiner = built(steps=1), built()
    peer.param_groups[0].update(k=1, sums=torch.ones(2))
    older = two_parts.rough(snapshot_of(peer))
    peer.param_groups[0].update(k=2, lr=0.5, more=torch.ones(4))
    update = two_parts.update_for(older, snapshot_of(peer), is_slow=True)
    snapshots.restore(joiner, two_parts.updated(older, update, is_slow=True))
    group = joiner.param_groups[0]
    assert (group["k"], group["sums"].tolist(), group["lr"]) == (1, [1, 1], 0.5)


@pytest.mark.parametrize("peers_device", ["cpu", "cuda"])
@pytest.mark.parametrize(
    ("kind", "theirs", "own"),
    [
        (torch.optim.AdamW, {"fused": True}, {"fused": True}),
        (torch.optim.AdamW, {}, {"fused": True}),
        (torch.optim.AdamW, {"fused": True}, {}),
        (torch.optim.NAdam, {}, {}),
        (torch.optim.Adafactor, {}, {}),
    ],
)
def test_state_lands_where_the_joiners_optimizer_would_put_it(peers_device, kind, theirs, own):
    def devices(inner):
        return [{k: v.device for k, v in inner.state[each].items()} for each in weights_of(inner)]

    with gpus():
        peer, joiner = built(kind, peers_device, 1, **theirs), built(kind, "cuda", **own)
        snapshots.restore(joiner, snapshot_of(peer))
        assert devices(joiner) == devices(built(kind, "cuda", 1, **own))
        for each in peer, joiner:
            step(each)
        torch.testing.assert_close(*(weights_of(each)[0].cpu() for each in (peer, joiner)))


def test_rebuilding_keeps_what_it_is_told_to_and_the_parameters_memory_order():
    peer, joiner = built(steps=1, lr=0.5, eps=0.25), built(lr=torch.tensor(0.125))
    peer.param_groups[0].update(sums=torch.ones(2), kept=torch.ones(2))
    weights_of(joiner)[0].data = torch.ones(10, 20).T
    description, tensors = inner_state.describe(peer)
    joiner.state["own"] = 1
    rebuilt = inner_state.rebuild(joiner, description, with_state=False, keep=["eps", "kept"])
    group = joiner.param_groups[0]
    assert [each is None for each in rebuilt] == [True] * 6 + [False, True]
    assert rebuilt[6] is group["sums"]
    assert (joiner.state, group["eps"], group["lr"].item()) == ({"own": 1}, 1e-8, 0.5)
    rebuilt = inner_state.rebuild(joiner, description)
    assert [(t.shape, t.dtype) for t in rebuilt] == [(t.shape, t.dtype) for t in tensors]
    assert not any(each.any() for each in rebuilt)
    assert joiner.state[weights_of(joiner)[0]]["exp_avg"].stride() == (1, 20)


def tensor(index=0, dtype="torch.float32", shape=(2,)):
    return ["tensor", index, dtype, [*shape], False]


@pytest.mark.parametrize(
    "last_group",
    [
        None,
        {"params": ["list", []]},
        {"a": {"b": 1}},
        {"a": ["pickle", []]},
        {"a": ["parameter", -1]},
        {"a": ["dict", [[["list", []], 1]]]},
        {"a": tensor(index=1)},
        {"a": tensor(dtype="torch.qint8")},
        {"a": tensor(shape=[-1])},
        {"a": tensor(shape=[1.5])},
        {"a": tensor(shape=[1] * 100)},
        {"a": tensor(shape=[0, 2**62, 2**62])},
        {"a": tensor(), "b": tensor(shape=[3])},
        {"a": ["list", [tensor(index, shape=[1000]) for index in range(10)]]},
    ],
)
def test_a_bad_description_changes_nothing(last_group):
    inner = built(steps=1)
    before = repr(inner.state_dict())
    with pytest.raises(ValueError, match="cannot be rebuilt"):
        inner_state.rebuild(inner, {"state": [], "groups": [{"lr": 9.0}, last_group]})
    assert repr(inner.state_dict()) == before


@pytest.mark.parametrize("with_state", [True, False])
def test_a_groups_step_count_comes_only_with_the_moments(with_state):
    donor, joiner = (torch.optim.Adam([torch.ones(2, requires_grad=True)], lr) for lr in (1.0, 2.0))
    donor.param_groups[0]["step"] = 500
    inner_state.rebuild(joiner, inner_state.describe(donor)[0], with_state)
    assert joiner.param_groups[0]["lr"] == 1
    assert joiner.param_groups[0].get("step") == (500 if with_state else None)
