"""A GPU emulator, on which the real CuPy and NVRTC run. It needs x86-64 Linux and g++.

| File | Job |
|---|---|
| `driver.py` | Builds the library below, and points this process's CuPy at it |
| `runtime.cpp` | The calls of CUDA's runtime and driver that CuPy makes; memory and counters |
| `scheduler.cpp` | Runs a kernel, with a fiber for each thread |
| `algorithms.cpp` | Thrust and CUB, which CuPy ships compiled for real devices |
| `translator.py`, `instructions.py` | From PTX to C |
| `rapids.py` | The little of cuDF and cuGraph that is needed, on CuPy arrays |

It shows neither speed nor weak memory ordering, and it does not check bounds in shared memory.
"""
