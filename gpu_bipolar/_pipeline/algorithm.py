"""Algorithm 3 of the paper."""

from functools import partial

from gpu_bipolar._aggregation.relations import aggregate
from gpu_bipolar._aggregation.theta import apply_theta
from gpu_bipolar._association.layers import associate_measures
from gpu_bipolar._common.errors import warn
from gpu_bipolar._communities.faint import may_be_faint
from gpu_bipolar._communities.resolution import settle_resolution
from gpu_bipolar._communities.restarts import identify, run_restarts
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar._pipeline.conclusion import conclude
from gpu_bipolar._pipeline.dask_restarts import Restarts
from gpu_bipolar._pipeline.placing import load_layers, uses_tasks, work_on
from gpu_bipolar._pipeline.starts import make_start
from gpu_bipolar._results.partition import Partition


def _warn_if_sources_are_idle(call: Call) -> None:
    """A sweep does not warn of this, since there γ = 1 is the baseline."""
    options = call.options
    has_other_use = options.polish or options.candidates == "all"
    if options.gamma == 1 and len(call.sources) > 1 and not has_other_use:
        warn("gamma=1 gives the graph all of M, so the sources have no effect")


def multiple_bipolar_duo_louvain(call: Call) -> Partition:
    options, placement, checkpoint = call.options, call.placement, call.open_checkpoint()
    _warn_if_sources_are_idle(call)
    # Input: the graph A and the sources, on one list of nodes.
    given = load_layers(call)
    # Lines 1 to 4: each fuzzy measure becomes a matrix, through its Shapley values.
    given = associate_measures(given, call.sources, call.shapley, placement, checkpoint)
    start = make_start(call.initial, call.fixed, given, options.max_size)

    def solve(multiplex: Multiplex) -> Partition:
        # Lines 5 to 8: F* = ψ(N(Φ⁻(F⁻¹, …)), Φ⁺(F⁺¹, …)).
        relations = aggregate(multiplex, options)
        # Line 9: M = θ(A, F*).
        problem = apply_theta(multiplex, relations, options)
        del relations  # they are as large as M
        if not (options.polish or may_be_faint(multiplex)):
            multiplex.drop_matrices()
        inputs = partial(identify, problem, start, given.nodes)
        stage = checkpoint.stage(given.stage_name, inputs, problem.unit)
        resolution, notes = settle_resolution(problem, options, start, stage)
        problem, multiplex.notes = problem.at(resolution), multiplex.notes + notes
        # Line 10: Duo Louvain(A, M).
        runs = run_restarts(problem, options, start, stage)
        return conclude(multiplex, problem, options, start, runs)

    if uses_tasks(given, placement):  # the same lines, with the restarts spread over workers
        return call.sign(Restarts(given, options, start).solve(placement, checkpoint), given)
    return call.sign(work_on(given, placement, solve, options.effort), given)
