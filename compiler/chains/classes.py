"""The communicating classes of a chain, and its period."""

import numpy as np

from lundberg.runtime.numerics.arrays import Floats, Ints
from lundberg.runtime.process import Process
from lundberg.runtime.solvers.network import Network

_NETWORKX_MOVES = 2_000  # beyond this, building its graph is slow, and the chain needs SciPy's sparse matrices anyway
_NAMED_STATES = 3  # enough to recognise a class in a message of one line


def class_labels(network: Network) -> Ints:
    """For each state, the number of its communicating class."""
    if network.size == 1:
        return np.zeros(1, dtype=np.intp)
    if network.size + len(network.source) > _NETWORKX_MOVES:
        return network.strong_components()
    import networkx as nx

    graph: nx.DiGraph[int] = nx.DiGraph()
    graph.add_nodes_from(range(network.size))
    graph.add_edges_from(zip(network.source.tolist(), network.destination.tolist(), strict=True))
    labels = np.empty(network.size, dtype=np.intp)
    for label, members in enumerate(nx.strongly_connected_components(graph)):
        labels[list(members)] = label
    return labels


def closed_classes(network: Network, labels: Ints | None = None) -> list[Ints]:
    """The states of each class that cannot be left."""
    labels = class_labels(network) if labels is None else labels
    leaving = labels[network.source] != labels[network.destination]
    members = np.flatnonzero(~np.isin(labels, labels[network.source[leaving]]))
    members = members[np.argsort(labels[members], kind="stable")]
    return sorted(np.split(members, np.flatnonzero(np.diff(labels[members])) + 1), key=lambda states: states[0])


def period(network: Network, members: Ints) -> int:
    """The greatest common divisor of the lengths of the cycles in one class, or 0 if it has no cycle."""
    inner = network.within(np.isin(np.arange(network.size), members))
    if np.any(inner.source == inner.destination):
        return 1
    steps = inner.distances(np.arange(inner.size) == 0)
    return int(np.gcd.reduce(steps[inner.source] + 1 - steps[inner.destination]))


def name_states(process: Process, values: Floats) -> str:
    """A set of states, shortened: `{x = 0; x = 1; x = 2; and 5 more}`."""
    names = [process.describe(state) for state in values.T[:_NAMED_STATES].tolist()]
    more = [f"and {values.shape[1] - _NAMED_STATES:,} more"] if values.shape[1] > _NAMED_STATES else []
    return "{" + "; ".join(names + more) + "}"
