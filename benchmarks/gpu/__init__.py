"""Check and time the CUDA backend in nine minutes: ``python -m benchmarks.gpu FOLDER``."""

NOT_RUN = 77  # the exit status of a step that cannot run on this machine
