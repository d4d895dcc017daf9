"""The runtime's view of independent sources."""

from dataclasses import replace

import numpy as np

from lundberg.compiler.additive.cumulant import Tilts
from lundberg.compiler.additive.perron import Graph
from lundberg.compiler.additive.sources.kernel import Sources
from lundberg.compiler.additive.walkers import walker_for
from lundberg.runtime.numerics.alias import AliasTable
from lundberg.runtime.paths.sources import FlowingSources, SteppingSources


def walker_of_sources(kernel: Sources, tilts: Tilts) -> FlowingSources | SteppingSources:
    if not kernel.continuous:
        return SteppingSources(walker_for(kernel, tilts))
    # Idle moves bring each source to one rate in all its states, so that which source moves next depends on no state.
    graph, every = kernel.graph, np.arange(kernel.graph.states)
    leaving = graph.by_state(tilts.weights)
    rates = np.maximum.reduceat(leaving, kernel.firsts, axis=1)
    order = np.argsort(np.append(graph.source, every), kind="stable")
    even = Graph(graph.states, np.append(graph.source, every)[order], np.append(graph.destination, every)[order])
    weights = np.hstack([tilts.weights, np.repeat(rates, kernel.sizes, axis=1) - leaving])[:, order]
    idling = replace(kernel, graph=even, law=np.append(kernel.law, 0 * every)[order])
    walker = walker_for(idling, replace(tilts, weights=weights))
    noisy = next((number for number, part in enumerate(kernel.parts) if part.noise is not None), 0)
    return FlowingSources(walker, AliasTable.from_weights(rates), 1 / rates.sum(axis=1), noisy)
