"""What Windows lacks or does otherwise, by mocks."""

import os
import signal
import sys
from unittest import mock

import pytest

from decentorch.cli import launch
from decentorch.comm.open import store
from decentorch.sockets.addresses import Address


def test_a_rank_finds_its_address_without_uname_and_fcntl(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        patch.delattr(os, "uname")
        patch.setitem(sys.modules, "fcntl", None)
        patch.setenv("GLOO_SOCKET_IFNAME", "Ethernet")
        host = store.own_host(Address("127.0.0.1", 9))  # It sends nothing.
    assert host == "127.0.0.1"


@pytest.mark.parametrize(("platform", "signalled"), [("linux", 1), ("win32", 0)])
def test_ctrl_c_leaves_the_ranks_time_to_save(platform, signalled):
    ranks = [mock.Mock()]
    with (
        launch._SignalPasser() as signals,
        mock.patch.object(sys, "platform", platform),
        mock.patch.object(os, "kill") as kill,
    ):
        signals.received.append(signal.SIGINT)
        assert not signals.pass_on(ranks)
        signals.received.append(signal.SIGINT)
        assert signals.pass_on(ranks)
    assert kill.call_count == signalled
