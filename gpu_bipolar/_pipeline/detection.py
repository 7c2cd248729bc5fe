"""`detect` from top to bottom. docs/detect.md gives the reason for each step."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import sparse

from gpu_bipolar._aggregation.fusion import shares_of
from gpu_bipolar._aggregation.thinning import thin
from gpu_bipolar._aggregation.ties import count_ties
from gpu_bipolar._association.layers import associate_measures
from gpu_bipolar._common.checkpoint import Checkpoint, Journal
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.labels import by_size
from gpu_bipolar._common.options import DETECT_OPTIONS
from gpu_bipolar._communities.detection import Detector
from gpu_bipolar._communities.polish import Polisher
from gpu_bipolar._communities.resolution import check_count_fits, warn_of_count
from gpu_bipolar._communities.restarts import NO_PINS
from gpu_bipolar._communities.screening import screen
from gpu_bipolar._features.similarity import Similarity
from gpu_bipolar._inputs.multiplex import Multiplex, Source, Traits
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar._pipeline.conclusion import adopt, rate
from gpu_bipolar._pipeline.placing import identify_inputs, load_layers, work_on
from gpu_bipolar._results.partition import Partition
from gpu_bipolar._results.record import Recipe

_EFFORT = 16  # in runs of Louvain


def _load(
    call: Call, similar: Similarity | None, checkpoint: Checkpoint
) -> tuple[Multiplex, Traits | None]:
    """Give the layers, with any neighbour layer last, and the traits by node."""
    sources = list(call.sources)
    if similar:
        taken = similar.network.name in (source.name for source in sources)
        sources.append(
            Source("positive", similar.network.name + " (features)" * taken, similar.network)
        )
    given = load_layers(
        replace(call, sources=sources, options=replace(call.options, candidates="all"))
    )
    given = associate_measures(given, sources, call.shapley, call.placement, checkpoint)
    if not similar:
        return given, None
    (counts, weight), layer, size = similar.space.traits(), given.layers[-1], len(given.nodes)
    rows = np.arange(counts.shape[0])
    if lacking := size - len(rows):
        warn(f"{layer.name} has no row for {lacking:,} of the nodes; only their ties place them")
    places = rows if layer.positions is None else layer.positions
    spread = sparse.csr_array((np.ones(len(rows)), (places, rows)), shape=(size, len(rows)))
    return given, Traits(spread @ counts, weight)


def detect_communities(call: Call, similar: Similarity | None) -> Partition:
    checkpoint = call.open_checkpoint("detect")
    (given, traits), seed, count = (
        _load(call, similar, checkpoint),
        call.options.seed,
        call.options.n_communities,
    )
    check_count_fits(count, len(given.nodes))
    counts = (traits.counts.indptr, traits.counts.indices, traits.counts.data) if traits else ()
    stage = checkpoint.stage("detect", partial(identify_inputs, given, *counts))
    record = {name: getattr(call.options, name) for name in DETECT_OPTIONS}

    def solve(multiplex: Multiplex) -> tuple[Partition, Recipe]:
        backend = multiplex.backend
        part = Partition(
            np.empty(0, np.int64), given.nodes, 0.0, "modularity", backend.name, record
        )
        if not len(given.nodes):
            nobody = backend.upload(NO_PINS)
            polished = Polisher(backend, count_ties(multiplex)).polish(nobody, NO_PINS, seed)
            adopt(part, backend, polished, nobody)
            return part, []
        multiplex, journal = thin(multiplex), Journal(stage)
        offered = count_ties(multiplex)
        ties, set_aside = screen(backend, offered, seed)
        detector = Detector(
            multiplex, ties, traits if ties[-1] is offered[-1] else None, seed, journal
        )
        choice = detector.choose(count)
        if detector.features_mislead(choice.polished.labels):
            set_aside.append(
                f"{ties[-1].name}: set aside, as its groups cut across clear ones in the ties"
            )
            detector = Detector(multiplex, ties[:-1], None, seed, journal)
            choice = detector.choose(count)
        run, polished, notes = choice
        adopt(part, backend, polished, labels := by_size(backend, polished.labels))
        rate(part, detector.problem.at(run.resolution), labels)
        part.objective, part.resolution = detector.problem.objective_name, run.resolution
        part.strengths = {own.name: polished.strengths.get(own.name, 0.0) for own in offered}
        part.notes = [*multiplex.notes, *set_aside, *notes]
        return part, shares_of(detector.ties)

    part, recipe = work_on(given, call.placement, solve, _EFFORT)
    warn_of_count(count, part.labels)
    return call.sign(part, given, recipe)
