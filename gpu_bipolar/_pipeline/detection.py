"""`detect` from top to bottom. docs/detect.md gives the reason for each step."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from gpu_bipolar._aggregation.edge_counts import EdgeCounts, count_edges
from gpu_bipolar._aggregation.fusion import terms_of, with_one_resolution
from gpu_bipolar._aggregation.thinning import thin
from gpu_bipolar._association.layers import associate_measures
from gpu_bipolar._common.checkpoint import Checkpoint, Stage, StageInMemory, StepCache
from gpu_bipolar._common.errors import warn
from gpu_bipolar._common.options import Options
from gpu_bipolar._communities.counts import check_count_fits, warn_of_count
from gpu_bipolar._communities.levels import NO_PINS
from gpu_bipolar._communities.polish import Polisher
from gpu_bipolar._detection.detector import Detection, detect_in
from gpu_bipolar._detection.evidence import is_too_small_to_tell
from gpu_bipolar._detection.gains import Layers
from gpu_bipolar._detection.search import Search
from gpu_bipolar._features.similarity import FeatureSource
from gpu_bipolar._features.trait_model import NEIGHBOUR_WEIGHT, TraitModel
from gpu_bipolar._inputs.multiplex import NO_GRAPH, Layer, Multiplex, Source, Traits
from gpu_bipolar._inputs.row_states import row_states
from gpu_bipolar._pipeline.baseline import Baseline, read_baseline
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar._pipeline.conclusion import adopt, rate
from gpu_bipolar._pipeline.detection_update import update_detection
from gpu_bipolar._pipeline.finishing import finish
from gpu_bipolar._pipeline.loading import identify_inputs, load_layers
from gpu_bipolar._pipeline.runner import Runner
from gpu_bipolar._results.partition import Partition
from gpu_bipolar._results.record import TOO_FEW_EDGES_NOTE, Recipe

# The work for each edge and trait, in runs of Louvain; it decides when a GPU pays.
# Origin: about that of a large graph. A small one takes more, but in steps too small for a GPU.
_EFFORT = 16
_RELATIONS = 4  # whose memory it needs. Origin: peaks on the GPU emulator.
# It chooses all other options itself.
_OPTIONS = ("n_communities", "symmetrize", "seed", "on_drift", "leaf_size")
_NO_EVIDENCE = (
    "these communities do not stand out from chance in the tests of detect, which can miss weak "
    "ones. Check them in another way before you rely on them"
)


def _traits_by_node(view: FeatureSource, layer: Layer, size: int) -> Traits:
    assert view.space
    traits = view.space.traits()
    rows = np.arange(traits.counts.shape[0])
    lacking = size - len(rows)
    if lacking:
        warn(f"{layer.name} has no row for {lacking:,} of the nodes; only their edges place them")
    places = rows if layer.positions is None else layer.positions
    amounts = np.zeros(size, np.int64)
    amounts[places] = traits.amounts
    spread = sparse.csr_array((np.ones(len(rows)), (places, rows)), shape=(size, len(rows)))
    return traits._replace(counts=spread @ traits.counts, amounts=amounts)


def load_with_views(
    call: Call, views: Sequence[FeatureSource], checkpoint: Checkpoint
) -> tuple[Multiplex, list[Traits]]:
    """Return the layers, with the neighbours of each view last, and each view's traits by node."""
    sources = list(call.sources)
    for view in views:
        view.effort = _EFFORT
        name = view.name
        while any(source.name == name for source in sources):
            name += " (features)"
        sources.append(Source("positive", name, view))
    options = replace(call.options, candidates="all")
    given = load_layers(replace(call, sources=sources, options=options))
    # Its M is signed, and it also holds each layer as counts of edges.
    given = replace(given, keeps_negative_pairs=True, relations=_RELATIONS)
    call.on_read(given, call.placement, _EFFORT)
    given = associate_measures(given, sources, call.shapley, call.placement, checkpoint)
    layers = zip(views, given.layers[len(given.layers) - len(views) :], strict=True)
    return given, [_traits_by_node(view, layer, len(given.nodes)) for view, layer in layers]


class _Outcome(NamedTuple):
    part: Partition
    recipe: Recipe
    warnings: list[str]  # given only at the end, since a job on a GPU may start again


@dataclass(frozen=True)
class _Job:
    traits: list[Traits]  # of the last layers
    options: Options
    stage: Stage
    baseline: Baseline | None = None

    def _blank_result(self, multiplex: Multiplex) -> Partition:
        record = self.options.record(_OPTIONS)
        labels = np.empty(0, np.int64)
        return Partition(labels, multiplex.nodes, 0.0, "modularity", multiplex.backend.name, record)

    def _without_nodes(self, multiplex: Multiplex) -> _Outcome:
        part = self._blank_result(multiplex)
        nobody = multiplex.backend.upload(NO_PINS)
        polisher = Polisher(multiplex.backend, count_edges(multiplex))
        adopt(part, multiplex.backend, polisher.polish(nobody, NO_PINS, 0), nobody)
        part.evidence = 0.0
        part._scales = [None]
        return _Outcome(part, [], [])

    def solve(self, multiplex: Multiplex) -> _Outcome:
        """Thin the layers, search, and record the outcome in a result."""
        if not len(multiplex.nodes):
            return self._without_nodes(multiplex)
        backend = multiplex.backend
        states = None
        if self.baseline is not None or multiplex.in_shards:  # Shards do not outlast the job.
            states = row_states(multiplex, self.traits)
        multiplex, emptied = thin(multiplex)
        first_view = len(multiplex.layers) - len(self.traits)
        models = dict(enumerate(map(TraitModel, self.traits), first_view))
        edge_counts = count_edges(multiplex, dict.fromkeys(models, NEIGHBOUR_WEIGHT))
        layers = Layers(backend, edge_counts, models)
        offered = Search(multiplex, layers, self.options.seed, StepCache(backend, self.stage))
        count = self.options.n_communities
        if self.baseline is None or states is None:
            outcome = self._record(multiplex, edge_counts, detect_in(offered, count), emptied)
            outcome.part._states = states
            return outcome
        update = update_detection(offered, self.baseline, states, self.options)
        outcome = self._record(multiplex, edge_counts, update.found, [*emptied, *update.warnings])
        outcome.part._states = update.states
        outcome.part._unchecked = update.unchecked
        outcome.part.notes += update.notes
        return outcome

    def _record(
        self,
        multiplex: Multiplex,
        edge_counts: list[EdgeCounts],
        found: Detection,
        doubts: list[str],
    ) -> _Outcome:
        backend = multiplex.backend
        search, set_aside, notes = found.screened
        result, polished, note = found.choice
        part = self._blank_result(multiplex)
        adopt(part, backend, polished, result.labels)
        assert part.confidence is not None
        part._first_votes = part.confidence
        part.confidence = part._first_votes * found.support
        problem = with_one_resolution(search.problem).at(result.resolution)
        rate(part, problem, result.labels)
        part.objective = problem.objective_name
        part.resolution = result.resolution
        part.evidence = found.evidence
        part._scales = [
            None if scale is result else backend.download(scale.labels) for scale in found.scales
        ]
        # A layer that was set aside took no part in polish, so its strength is zero.
        names = [layer.name for layer in edge_counts if layer.name != NO_GRAPH]
        part.strengths = {name: polished.strengths.get(name, 0.0) for name in names}

        warnings = [*doubts, *set_aside]
        part.notes = [*multiplex.notes, *warnings, *notes]
        if found.evidence <= 0 and is_too_small_to_tell(search):
            part.notes.append(TOO_FEW_EDGES_NOTE)
        elif found.evidence <= 0:
            warnings.append(_NO_EVIDENCE)
        part.notes.append(note)
        return _Outcome(part, terms_of(search.layers.edge_counts), warnings)

    def solve_with_steps(self, multiplex: Multiplex) -> tuple[_Outcome, Stage]:
        return self.solve(multiplex), self.stage


def _run(job: _Job, runner: Runner) -> _Outcome:
    effort = _EFFORT
    if job.traits:
        entries = sum(layer.entries for layer in runner.given.layers)
        effort += _EFFORT * sum(view.counts.nnz for view in job.traits) // max(entries, 1)
    if not runner.uses_tasks or job.stage.folder is None:
        return runner.run(job.solve, effort)
    # The worker need not see the checkpoint, so the steps travel with the task.
    kept = job.stage.load("task")
    travelling = replace(job, stage=StageInMemory.of_arrays(*kept) if kept else StageInMemory())
    outcome, steps = runner.run(travelling.solve_with_steps, effort)
    assert isinstance(steps, StageInMemory)
    job.stage.save("task", steps.as_arrays())
    return outcome


def detect_communities(call: Call, views: Sequence[FeatureSource]) -> Partition:
    """Run `detect`, from the user's inputs to the result."""
    checkpoint = call.open_checkpoint("detect")
    given, traits = load_with_views(call, views, checkpoint)
    check_count_fits(call.options.n_communities, len(given.nodes))
    counts = [array for view in traits for array in view.as_given()]
    stage = checkpoint.stage(given.stage_name("detect"), partial(identify_inputs, given, *counts))
    job = _Job(traits, call.options, stage)
    earlier = None
    if call.update is not None:
        earlier, baseline = read_baseline(call.update, given, "detect", call.options.record())
        job = replace(job, baseline=baseline)
    outcome = _run(job, Runner(given, call.placement))
    for message in outcome.warnings:
        warn(message)
    warn_of_count(call.options.n_communities, outcome.part.labels)
    part = call.sign(outcome.part, given, outcome.recipe, views, traits)
    return finish(part, call, earlier, job.baseline)
