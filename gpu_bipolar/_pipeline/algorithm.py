"""Algorithm 3 of the paper."""

from gpu_bipolar._association.layers import associate_measures
from gpu_bipolar._common.errors import warn
from gpu_bipolar._communities.faint import may_be_faint
from gpu_bipolar._inputs.misuse import warn_of_loops
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar._pipeline.dask_restarts import RestartTasks
from gpu_bipolar._pipeline.placing import load_layers, uses_tasks, work_on
from gpu_bipolar._pipeline.solver import Solver
from gpu_bipolar._pipeline.starts import make_start
from gpu_bipolar._results.partition import Partition


def _warn_if_sources_are_idle(call: Call) -> None:
    """A sweep does not warn of this, since there γ = 1 is the baseline."""
    options = call.options
    has_other_use = options.polish or options.candidates == "all"
    if options.gamma == 1 and len(call.sources) > 1 and not has_other_use:
        warn("gamma=1 gives the graph all of M, so the sources have no effect")


def multiple_bipolar_duo_louvain(call: Call) -> Partition:
    """Run `cluster` or `duo_louvain`, from the user's inputs to the result."""
    options = call.options
    placement = call.placement
    checkpoint = call.open_checkpoint()
    _warn_if_sources_are_idle(call)
    # Input: the graph A and the sources, on one list of nodes.
    given = load_layers(call)
    # Lines 1 to 4: each fuzzy measure becomes a matrix, through its Shapley values.
    given = associate_measures(given, call.sources, call.shapley, placement, checkpoint)
    start = make_start(call.initial, call.fixed, given, options.max_size)

    def solve(multiplex: Multiplex) -> Partition:
        # Lines 5 to 10.
        solver = Solver(multiplex, options, start)
        if not (options.polish or may_be_faint(multiplex)):
            multiplex.drop_matrices()  # nothing reads them again, and they are as large as M
        stage = checkpoint.stage(given.stage_name, solver.identify, solver.problem.unit)
        return solver.solve(stage)

    if uses_tasks(given, placement):
        part = RestartTasks(given, options, start).solve(placement, checkpoint)
    else:
        part = work_on(given, placement, solve, options.effort)
    warn_of_loops(given, part.labels)
    return call.sign(part, given)
