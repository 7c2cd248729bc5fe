"""Finished steps kept in a folder, so that a job that is stopped can go on.

The folder holds ``checkpoint.json``, with a fingerprint of each stage's inputs, and one
``.npz`` file for each step. docs/stored-formats.md states the format.
"""

import hashlib
import io
import json
import os
import zipfile
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.contracts.arrays import AnyArray, to_host
from cpu_fallback.contracts.backend import Backend
from gpu_bipolar._common.atomic import replacing
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import FilePath
from gpu_bipolar._common.locations import is_url, joined, reaching, read_if_present, shown, store_of
from gpu_bipolar._common.progress import report

_FORMAT_NAME = "gpu-bipolar checkpoint"
_FORMAT_VERSION = 1
_MANIFEST = "checkpoint.json"
Arrays: TypeAlias = Sequence[Any]
_STEP_DIGITS = 24  # hexadecimal, of the fingerprint in a step's name


def fingerprint(*parts: object) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray) and part.dtype != object:
            digest.update(f"{part.dtype.name}{part.shape}".encode())
            digest.update(np.ascontiguousarray(part).data)
        else:
            digest.update(repr(part.tolist() if isinstance(part, np.ndarray) else part).encode())
    return digest.hexdigest()


def _damaged(file: str, error: object) -> InputError:
    return InputError(
        f"the checkpoint file {shown(file)} is damaged ({error}); delete the folder to start again"
    )


@dataclass(frozen=True)
class Stage:
    """The steps of one computation. Without a folder, nothing is kept."""

    folder: str | None = None
    name: str = ""
    inputs: str = ""
    job: str = ""  # a fingerprint of all else that decides the steps
    trusts_unmarked: bool = True  # steps without a `job`, from early releases

    def load(self, step: str) -> list[NDArray[Any]] | None:
        """Return a step's arrays, or None if it has to be computed."""
        if self.folder is None:
            return None
        file = joined(self.folder, f"{self.name}-{step}.npz")
        content = read_if_present(file)
        if content is None:
            return None
        try:
            with np.load(io.BytesIO(content), allow_pickle=False) as stored:
                if str(stored["owner"]) != f"{self.inputs} {step}":
                    raise ValueError("it belongs to another job or step")
                job = str(stored["job"]) if "job" in stored else None
                arrays = [stored[f"arr_{number}"] for number in range(int(stored["count"]))]
        except (ValueError, KeyError, OSError, EOFError, TypeError, RuntimeError,
                zipfile.BadZipFile, zlib.error) as error:  # fmt: skip
            raise _damaged(file, error) from error
        if job is None and not self.trusts_unmarked:
            return None
        if job not in (None, self.job):
            raise InputError(
                f"the checkpoint file {shown(file)} was made by a job with other options or "
                "inputs; give each job a folder of its own"
            )
        report("checkpoint", f"resumed {self.name}-{step}.npz")
        return arrays

    def save(self, step: str, arrays: Sequence[AnyArray]) -> None:
        if self.folder is not None:
            with replacing(joined(self.folder, f"{self.name}-{step}.npz")) as stream:
                owner = f"{self.inputs} {step}"
                np.savez(
                    stream, *map(to_host, arrays), owner=owner, job=self.job, count=len(arrays)
                )

    def keep_each(
        self, steps: Sequence[str], compute: Callable[[list[int]], Iterable[Arrays]]
    ) -> list[Arrays]:
        """Load each step's arrays, or else compute and save them.

        `compute` gets the places of all missing steps, so that it can take them side by side.
        """
        found = {at: kept for at, step in enumerate(steps) if (kept := self.load(step)) is not None}
        missing = [at for at in range(len(steps)) if at not in found]
        for at, arrays in zip(missing, compute(missing) if missing else (), strict=True):
            self.save(steps[at], arrays)
            found[at] = list(arrays)
        return [found[at] for at in range(len(steps))]

    def keep(
        self, step: str, compute: Callable[[], Arrays], fits: Callable[[Arrays], bool] = bool
    ) -> Arrays:
        """Load a step's arrays, or else compute and save them. Loaded ones are on the host.

        Arrays that an earlier release has kept are passed over unless `fits` accepts them.
        """
        kept = self.load(step)
        if kept is not None and fits(kept):
            return kept
        arrays = compute()
        self.save(step, arrays)
        return arrays


@dataclass(frozen=True)
class StageInMemory(Stage):
    """Steps that travel with a job to a worker, which need not see the folder."""

    folder: str | None = "memory"
    steps: dict[str, list[NDArray[Any]]] = field(default_factory=dict)

    def load(self, step: str) -> list[NDArray[Any]] | None:
        return [array.copy() for array in self.steps[step]] if step in self.steps else None

    def save(self, step: str, arrays: Sequence[AnyArray]) -> None:
        # Later steps may change the arrays.
        self.steps[step] = [to_host(array).copy() for array in arrays]

    def as_arrays(self) -> list[AnyArray]:
        """Return the step that each array belongs to, and then the arrays."""
        owners = [step for step, arrays in self.steps.items() for _ in arrays]
        return [np.array(owners, str), *chain.from_iterable(self.steps.values())]

    @classmethod
    def of_arrays(cls, owners: AnyArray, *arrays: AnyArray) -> "StageInMemory":
        stage = cls()
        for step, array in zip(owners.tolist(), arrays, strict=True):
            stage.steps.setdefault(step, []).append(array)
        return stage


@dataclass(frozen=True)
class StepCache:
    """Keeps each step under a fingerprint of what decided it, so none is taken for another."""

    backend: Backend
    stage: Stage = field(default_factory=Stage)
    context: tuple[object, ...] = ()

    def within(self, *context: object) -> "StepCache":
        """Return a cache for steps that depend on this too."""
        return replace(self, context=(*self.context, *context))

    def keep(
        self,
        kind: str,
        compute: Callable[[], Sequence[AnyArray]],
        start: AnyArray | None = None,
    ) -> Sequence[Any]:
        """Compute arrays of the backend, or take them from an earlier attempt.

        `start` is an array of the backend that the step depends on.
        """
        if self.stage.folder is None:
            return compute()
        if start is not None:
            start = self.backend.download(start)
        step = f"{kind}-{fingerprint(self.context, start)[:_STEP_DIGITS]}"
        return [self.backend.upload(array) for array in self.stage.keep(step, compute)]


def _prepare(folder: str) -> list[str]:
    """Make the folder, and list it."""
    if not is_url(folder):
        Path(folder).mkdir(parents=True, exist_ok=True)
        return [entry.name for entry in Path(folder).iterdir()]
    with reaching(folder):
        store = store_of(folder)
        store.system.create_dir(store.path)
        return store.names()


class Checkpoint:
    def __init__(self, folder: FilePath | None, job: str) -> None:
        """Open or create the folder. `job` names the call and its options."""
        self._folder = None if folder is None else os.path.expanduser(os.fsdecode(folder))  # noqa: PTH111
        self._stages: dict[str, str] = {}
        self._job = job
        if self._folder is None:
            return
        name = shown(self._folder)
        file = joined(self._folder, _MANIFEST)
        try:
            entries = _prepare(self._folder)
            manifest = read_if_present(file)
        except OSError as error:
            raise InputError(f"cannot keep a checkpoint in {name}: {error.strerror}") from None
        if manifest is not None:
            self._stages = self._read(file, manifest)
        elif any(not entry.startswith(".") and entry != "lost+found" for entry in entries):
            raise InputError(f"{name} holds files but no {_MANIFEST}; name an empty folder")
        if not any(entry.endswith(".npz") for entry in entries):
            self._stages = {}  # a job that kept nothing has no claim on the folder
        self.stage("options", lambda: fingerprint(job))

    @staticmethod
    def _read(file: str, content: bytes) -> dict[str, str]:
        try:
            manifest = json.loads(content)
            if manifest["format"] != _FORMAT_NAME:
                raise ValueError("it is of another format")
            version = int(manifest["format_version"])
            stages = dict(manifest["stages"])
        except (ValueError, KeyError, TypeError) as error:
            raise _damaged(file, repr(error)) from error
        if version > _FORMAT_VERSION:
            raise InputError(
                f"{shown(file)} has format version {version}; upgrade gpu-bipolar to resume it"
            )
        return stages

    @property
    def is_kept(self) -> bool:
        return self._folder is not None

    def has(self, name: str) -> bool:
        return name in self._stages

    def stage(self, name: str, identify: Callable[[], str], unit: float | None = None) -> Stage:
        """Begin or resume a stage, refusing one whose inputs had another fingerprint.

        Give the `unit` of the weights if the steps depend on it, as that fingerprint does not.
        """
        if self._folder is None:
            return Stage()
        inputs = identify()
        if name not in self._stages:
            self._stages[name] = inputs
            manifest = {"format": _FORMAT_NAME, "format_version": _FORMAT_VERSION}
            with replacing(joined(self._folder, _MANIFEST)) as stream:
                stream.write(json.dumps(manifest | {"stages": self._stages}, indent=1).encode())
        if self._stages[name] != inputs:
            raise InputError(
                f"the checkpoint in {shown(self._folder)} was made with other "
                f"{'options' if name == 'options' else 'inputs'}; name another folder, or delete it"
            )
        # Another job may open the folder before this one has claimed it, so each step is marked.
        return Stage(self._folder, name, inputs, fingerprint(self._job, unit), unit is None)
