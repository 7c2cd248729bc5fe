"""Algorithm 3 of the paper."""

from dataclasses import replace

from gpu_bipolar._association.layers import associate_measures
from gpu_bipolar._common.checkpoint import Checkpoint
from gpu_bipolar._common.errors import warn
from gpu_bipolar._communities.weak_edges import has_weak_edges
from gpu_bipolar._inputs.multiplex import Multiplex
from gpu_bipolar._inputs.row_states import row_states
from gpu_bipolar._pipeline.baseline import read_baseline
from gpu_bipolar._pipeline.call import Call
from gpu_bipolar._pipeline.dask_restarts import solve_in_tasks
from gpu_bipolar._pipeline.finishing import finish
from gpu_bipolar._pipeline.loading import load_layers
from gpu_bipolar._pipeline.pairs import check_pins
from gpu_bipolar._pipeline.runner import Runner
from gpu_bipolar._pipeline.solver import Solver
from gpu_bipolar._pipeline.starts import make_start
from gpu_bipolar._pipeline.update import Update, pins_for_update
from gpu_bipolar._results.partition import Partition


def _warn_if_sources_are_idle(call: Call) -> None:
    """A sweep does not warn of this, since there γ = 1 is the baseline."""
    options = call.options
    has_other_use = options.polish or options.candidates == "all"
    if options.gamma == 1 and len(call.sources) > 1 and not has_other_use:
        warn("gamma=1 gives the graph all of M, so the sources have no effect")


def _update(call: Call, given: Multiplex, checkpoint: Checkpoint) -> Partition:
    """Run the same lines from the communities of an earlier result, and keep their ids."""
    options = call.options
    placement = call.placement
    earlier, baseline = read_baseline(call.update, given, "cluster", options.record())
    pins = pins_for_update(call.initial, call.fixed, baseline, given)
    check_pins(given, pins, options.max_size)
    call.on_read(given, placement, options.effort)
    given = associate_measures(given, call.sources, call.shapley, placement, checkpoint)
    runner = Runner(given, placement)
    if runner.uses_tasks:  # A worker need not see the folder.
        checkpoint = Checkpoint(None, "")
    part = runner.run(Update(options, pins, baseline, checkpoint).solve, options.effort)
    return finish(call.sign(part, given), call, earlier, baseline)


def multiple_bipolar_duo_louvain(call: Call) -> Partition:
    """Run `cluster` or `duo_louvain`, from the user's inputs to the result."""
    options = call.options
    placement = call.placement
    checkpoint = call.open_checkpoint()
    _warn_if_sources_are_idle(call)
    # Input: the graph A and the sources, on one list of nodes.
    given = load_layers(call)
    if call.update is not None:
        return _update(call, given, checkpoint)
    start = make_start(call.initial, call.fixed, given, options.max_size)
    check_pins(given, start, options.max_size)
    call.on_read(given, placement, options.effort)
    # Lines 1 to 4: each fuzzy measure becomes a matrix, through its Shapley values.
    given = associate_measures(given, call.sources, call.shapley, placement, checkpoint)

    def solve(multiplex: Multiplex) -> Partition:
        # Lines 5 to 10.
        solver = Solver(multiplex, options, start)
        states = row_states(multiplex) if given.in_shards else None  # They do not outlast the job.
        if not (options.polish or has_weak_edges(multiplex)):
            multiplex.drop_matrices()  # nothing reads them again, and they are as large as M
        stage = checkpoint.stage(given.stage_name(), solver.identify, solver.problem.unit)
        return replace(solver.solve(stage), _states=states)

    runner = Runner(given, placement)
    if runner.uses_tasks:
        part = solve_in_tasks(runner, options, start, checkpoint)
    else:
        part = runner.run(solve, options.effort)
    return finish(call.sign(part, given), call)
