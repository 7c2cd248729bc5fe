"""The steps that `detect` can take on one set of layers. A checkpoint keeps each of them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray, Int32s, Integers
from cpu_fallback.contracts.backend import Backend
from cpu_fallback.contracts.polish import Likeliest, ModelForm
from cpu_fallback.contracts.rules import derive_key
from gpu_bipolar._aggregation.edge_counts import EdgeCounts
from gpu_bipolar._aggregation.fusion import fuse, modularity_problem, terms_of
from gpu_bipolar._aggregation.problem import Problem
from gpu_bipolar._common.checkpoint import StepCache
from gpu_bipolar._common.labels import by_size, entropy, sizes_of
from gpu_bipolar._common.options import Method, Options
from gpu_bipolar._common.progress import report, timed
from gpu_bipolar._common.tuning import current_tuning
from gpu_bipolar._communities.connected import components_of
from gpu_bipolar._communities.levels import NO_PINS
from gpu_bipolar._communities.merging_with_pairs import merge_keeping_pairs
from gpu_bipolar._communities.polish import Polished, Polisher, Steps, put_first
from gpu_bipolar._communities.restarts import labels_of_run
from gpu_bipolar._communities.separating import enforced
from gpu_bipolar._detection.gains import Layers, NetGain
from gpu_bipolar._detection.score import OVERFIT, Candidate, saving
from gpu_bipolar._inputs.multiplex import Multiplex

# The polish of each proposal, and that of the result. Origin: with a warm-up of 12, a party of
# politics_uk stays cut up. Gaps of 1 to 6 give the same mean AMI on the labelled sets.
BRIEF = Steps(warm_up=24, votes=4, survey_gap=6)
FINAL = Steps(warm_up=48, votes=32, survey_gap=6)
# Below this many edges, polish cannot learn any rates, and only rates the nodes.
# Origin: a guess; with fewer, it broke up chains of small cliques.
_FEWEST_EDGES = 50
_NODE_WORK = 16  # A node costs the scan as much as so many entries.


class ResolutionSchedule(NamedTuple):
    first: float  # the resolution, as a power of two
    step: float  # likewise
    method: Method
    starts: int  # Told a count, so many of the coarsest fitting proposals are merged down to it.

    def resolution(self, number: int) -> float:
        return 2.0 ** (self.first + self.step * number)


# Origin: steps that find every plateau of the labelled sets.
# From 2 to 8 starts were tried.
USUAL = ResolutionSchedule(first=-2, step=0.5, method="leiden", starts=4)
# Origin: the cost. A million planted nodes then take five runs.
QUICK = USUAL._replace(first=0, step=2, method="louvain", starts=1)
# Origin: on the labelled sets with features, the best resolution is mostly ½ to 1.
QUICK_WITH_FEATURES = QUICK._replace(first=-1, step=1)


@dataclass(frozen=True)
class Search:
    multiplex: Multiplex
    layers: Layers  # those of M and of the score
    seed: int
    cache: StepCache
    polish_only: tuple[EdgeCounts, ...] = ()
    is_nested: bool = False  # some layer sees several communities as one

    @property
    def backend(self) -> Backend:
        return self.multiplex.backend

    @property
    def _steps(self) -> StepCache:
        signs = [
            [(layer.layer_sign.layer, layer.layer_sign.sign) for layer in edge_counts]
            for edge_counts in (self.layers.edge_counts, self.polish_only)
        ]
        return self.cache.within(signs, self.seed)

    def on(self, edge_counts: Sequence[EdgeCounts]) -> "Search":
        """Return the search on some of the layers."""
        return replace(self, layers=self.layers._replace(edge_counts=edge_counts))

    def without(self, unwanted: Sequence[EdgeCounts]) -> "Search":
        return self.on([layer for layer in self.layers.edge_counts if layer not in unwanted])

    @cached_property
    def problem(self) -> Problem:
        problem = fuse(self.multiplex, terms_of(self.layers.edge_counts))
        return replace(problem, rules=self.multiplex.rules)

    def keeping_rules(self, labels: Int32s, resolution: float) -> Int32s:
        """Make a partition that no run has given keep `must_link` and `cannot_link`."""
        if not self.multiplex.rules.are_given:
            return labels
        on_host = enforced(self.problem.at(resolution), self.backend.download(labels))
        return by_size(self.backend, self.backend.upload(on_host))

    @cached_property
    def linked_nodes(self) -> Int32s:
        return self.layers.linked_nodes()

    def linked_sizes(self, labels: Int32s) -> Integers:
        """Count the nodes of each community that have an attracting edge."""
        return sizes_of(self.backend, self.backend.compose(labels, self.linked_nodes))

    def candidate(self, resolution: float, labels: Int32s) -> Candidate:
        with timed("score"):
            sizes = sizes_of(self.backend, labels)
            count = len(sizes)
            gains = self.layers.gains(labels, count)
            if len(self.linked_nodes) < len(labels):
                sizes = self.linked_sizes(labels)
        nodes = int(sizes.sum())
        has_features = bool(self.layers.views)
        return Candidate(resolution, labels, count, gains, entropy(sizes), nodes, has_features)

    @property
    def is_large(self) -> bool:
        level = self.problem.level
        return len(level.targets) + _NODE_WORK * level.size > current_tuning().quick_scan_work

    @property
    def schedule(self) -> ResolutionSchedule:
        if not self.is_large:
            return USUAL
        return QUICK_WITH_FEATURES if self.layers.views else QUICK

    def run(self, resolution: float, method: Method | None = None) -> Int32s:
        """Cluster M, by default with the method of the resolution schedule."""
        report("resolution", f"trying {resolution:.3g}")
        problem = self.problem.at(resolution)
        # With one seed for all, arbitrary choices would recur and look stable.
        seed = derive_key(self.seed, *resolution.as_integer_ratio())
        options = Options(method=method or self.schedule.method, seed=seed)
        steps = self._steps.within(resolution, options.method)
        return steps.keep("run", lambda: [labels_of_run(problem, options)])[0]

    def groups_of(self, edge_counts: EdgeCounts, resolution: float) -> Int32s:
        """Cluster one attracting layer as it is, which spares building its M."""
        problem = modularity_problem(self.backend, edge_counts.level).at(resolution)
        options = Options(seed=self.seed)
        steps = self.cache.within(edge_counts.number, self.seed)
        if resolution != 1:
            steps = steps.within(resolution)
        return steps.keep("groups", lambda: [labels_of_run(problem, options)])[0]

    @cached_property
    def first_run(self) -> Int32s:
        return self.run(self.schedule.resolution(0))

    @cached_property
    def components(self) -> Int32s:
        """The connected components. They are quickest found among the communities of a run."""
        return components_of(self.backend, self.problem.level, self.first_run)

    @timed("merge")
    def merge(self, labels: Int32s, count: int) -> Int32s:
        """Merge down to a count, by least loss of `saving`."""
        criterion = NetGain(self.layers, OVERFIT)

        def rate(merged: Int32s) -> float:
            return saving(self.candidate(1.0, merged))

        def merge() -> list[Int32s]:
            return [merge_keeping_pairs(self.problem, labels, criterion, count, NO_PINS, rate)]

        steps = self._steps.within(count)
        return steps.keep("merge", merge, labels)[0]

    @property
    def _polished_counts(self) -> list[EdgeCounts]:
        return [*self.polish_only, *self.layers.edge_counts]

    @cached_property
    def _polishers(self) -> dict[tuple[int, ...], Polisher]:
        """The last one that was needed. It holds a copy of the layers."""
        return {}

    def _polisher_for(self, labels: Int32s, nested: bool) -> Polisher:
        models = [self.layers.traits[view.number] for view in self.layers.views]
        widths = [model.width_for(len(models) * (int(labels.max()) + 1)) for model in models]
        key = nested, *widths
        if key not in self._polishers:
            self._polishers.clear()
            layers = self._polished_counts
            repelling = tuple(at for at, layer in enumerate(layers) if not layer.attracts)
            form = ModelForm(one_rate_across=not nested, repelling=repelling)
            traits = [model.commonest(width) for model, width in zip(models, widths, strict=True)]
            polisher = Polisher(self.backend, layers, traits, form, self.multiplex.rules)
            self._polishers[key] = polisher
        return self._polishers[key]

    @timed("polish")
    def polish(
        self, labels: Int32s, steps: Steps, *, nested: bool = False, keep_all: bool = False
    ) -> Polished:
        """Polish; with `nested`, some layer may see several communities as one."""
        edge_counts = self._polished_counts
        nested |= self.is_nested

        def polish() -> list[AnyArray]:
            polisher = self._polisher_for(labels, nested)
            found = polisher.polish(labels, NO_PINS, self.seed, steps, keep_all=keep_all)
            numbers = np.array([found.rounds, *found.strengths.values()])
            return [*found.likeliest, numbers]

        cache = self._steps.within(steps, nested, keep_all)
        communities, votes, numbers = cache.keep("polish", polish, labels)
        rounds, *strengths = numbers.tolist()
        names = dict.fromkeys(layer.name for layer in edge_counts)
        likeliest = Likeliest(communities, votes)
        if sum(len(layer.level.targets) for layer in edge_counts) < 2 * _FEWEST_EDGES:
            put_first(likeliest, self.backend.xp.arange(len(labels)), labels)
        return Polished(likeliest, dict(zip(names, strengths, strict=True)), int(rounds))

    def polished_labels(self, labels: Int32s, steps: Steps, *, keep_all: bool = False) -> Int32s:
        return by_size(self.backend, self.polish(labels, steps, keep_all=keep_all).labels)
