"""The few private steps that tests of several topics need, so that one file follows a change."""

import sys
from unittest import mock

from gpu_bipolar import __main__ as entry
from gpu_bipolar._inputs.symmetrise import symmetrise
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar._pipeline.loading import load_layers


def exit_code(*arguments):
    """Run a command in this process, which is much quicker than starting one."""
    with mock.patch.object(sys, "argv", ["gpu-bipolar", *map(str, arguments)]):
        return entry._run()


def entries_of(network):
    """Return the rows as they were read: both endpoints' positions, and the weight."""
    return network._pairs()


def counts_of(network):
    rows, columns, _ = entries_of(network)
    pairs = set(map(frozenset, zip(rows.tolist(), columns.tolist(), strict=True)))
    return {"nodes": len(network.nodes), "pairs": sum(len(pair) == 2 for pair in pairs)}


def multiplex_of(backend, **arguments):
    """Return the symmetric layers that `cluster` would make of its arguments."""
    return symmetrise(load_layers(Call.of(arguments)), backend)
