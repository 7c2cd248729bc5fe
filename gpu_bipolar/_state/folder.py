"""Read and write a state's files. docs/stored-formats.md states the format.

The large files lie in a base folder, and never change. The small head names that folder and holds
all that has changed since. Replacing the head is the one step that makes an update count.
"""

import json
import os
import secrets
import shutil
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cpu_fallback.contracts.arrays import AnyArray, Ids, Integers
from cpu_fallback.contracts.matrices import Csr
from gpu_bipolar._common.atomic import replacing
from gpu_bipolar._common.errors import InputError
from gpu_bipolar._common.foreign import FilePath
from gpu_bipolar._common.locations import is_url, shown
from gpu_bipolar._common.node_ids import find, object_array, plain
from gpu_bipolar._results.loading import load_partition
from gpu_bipolar._results.partition import Partition
from gpu_bipolar._state.contents import Facts, Scales, State, Totals
from gpu_bipolar._state.layers import PairWeights, StoredLayer

_FORMAT_NAME = "gpu-bipolar state"
_FORMAT_VERSION = 1
HEAD = "head.npz"
_LOCK = ".lock"
_BASE_PREFIX = "base-"
_RESULT = "result.parquet"
_CHUNK_BYTES = 1 << 22


def _checksum(file: Path) -> int:
    total = 0
    with file.open("rb") as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            total = zlib.crc32(chunk, total)
    return total


def _flush_names(folder: Path) -> None:
    """Make the names in a folder outlast a loss of power. Windows cannot open a folder."""
    with suppress(PermissionError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


class Folder:
    """Use it only inside `locked`."""

    def __init__(self, path: FilePath) -> None:
        if is_url(path):
            raise InputError(f"a state must be a folder on a disk, which {shown(path)} is not")
        self.name = shown(path)
        self._path = Path(os.fsdecode(path)).expanduser()
        self._base = ""
        self._files: dict[str, list[int]] = {}  # of the base: size, time of change and checksum

    @property
    def has_state(self) -> bool:
        return (self._path / HEAD).exists()

    def prepare(self) -> None:
        """Make the folder for a new state. Refuse one that holds anything else."""
        try:
            self._path.mkdir(parents=True, exist_ok=True)
            names = [entry.name for entry in self._path.iterdir()]
        except OSError as error:
            raise InputError(f"cannot keep a state in {self.name}: {error.strerror}") from None
        if any(not name.startswith((".", HEAD, _BASE_PREFIX, "lost+found")) for name in names):
            raise InputError(f"{self.name} holds other files; name an empty folder for the state")

    @contextmanager
    def locked(self) -> Iterator[None]:
        from filelock import FileLock, Timeout

        lock = FileLock(self._path / _LOCK, timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise InputError(
                f"another job is updating {self.name}; run this one again when that has ended"
            ) from None
        try:
            yield
        finally:
            lock.release()

    def _damaged(self, cause: object) -> InputError:
        return InputError(
            f"the state in {self.name} is damaged ({cause}); restore it, or make a new one from "
            "all the data"
        )

    def verify(self, *, fully: bool) -> None:
        """Compare the base with its checksums: all files, or those whose time has changed."""
        for name, (size, time, checksum) in self._files.items():
            file = self._path / self._base / name
            if not file.is_file():
                raise self._damaged(f"{self._base}/{name} is missing")
            found = file.stat()
            is_doubted = fully or found.st_mtime_ns != time
            if found.st_size != size or (is_doubted and _checksum(file) != checksum):
                raise self._damaged(f"{self._base}/{name} has changed")
            self._files[name][1] = found.st_mtime_ns  # as after a copy

    def _mapped(self, name: str) -> Any:
        return np.asarray(np.load(self._path / self._base / f"{name}.npy", mmap_mode="r"))

    @cached_property
    def base_result(self) -> Partition:
        """The result of the last compaction."""
        return load_partition(self._path / self._base / _RESULT, Partition)

    def _base_nodes(self) -> Ids:
        if "nodes.npy" in self._files:
            return self._mapped("nodes")
        return self.base_result.nodes

    def find_nodes(self, state: State, ids: Ids, *, by_spelling: bool) -> Integers:
        """Return the position of each id, or -1. Whole numbers take no pass over all nodes."""
        positions = np.full(len(ids), -1)
        first = 0
        if ids.dtype == state.nodes.dtype == np.int64 and "order.npy" in self._files:
            nodes, order = self._mapped("nodes"), self._mapped("order")
            first = len(nodes)
            if first:
                nearest = order[np.minimum(np.searchsorted(nodes, ids, sorter=order), first - 1)]
                positions = np.where(nodes[nearest] == ids, nearest, -1)
        # The few ids make the table, and the many nodes are looked up in it.
        places = find(state.nodes[first:], ids, by_spelling=by_spelling)
        positions[places[places >= 0]] = first + np.flatnonzero(places >= 0)
        return positions

    def _read_head(self) -> tuple[dict[str, Any], dict[str, Any]]:
        try:
            with np.load(self._path / HEAD, allow_pickle=False) as stored:
                arrays = dict(stored)
            manifest = json.loads(arrays["manifest"].tobytes())
            if manifest["format"] != _FORMAT_NAME:
                raise ValueError("it is of another format")
        except (ValueError, KeyError, OSError, EOFError, TypeError, RuntimeError,
                zipfile.BadZipFile, zlib.error) as error:  # fmt: skip
            raise self._damaged(f"{HEAD}: {error}") from error
        if manifest["format_version"] > _FORMAT_VERSION:
            raise InputError(
                f"the state in {self.name} has format version {manifest['format_version']}; "
                "upgrade gpu-bipolar to use it"
            )
        return manifest, arrays

    def read_facts(self) -> Facts:
        return Facts(**self._read_head()[0]["facts"])

    def read(self) -> State:
        manifest, arrays = self._read_head()
        self._base, self._files = manifest["base"], manifest["files"]
        self.verify(fully=False)
        facts = Facts(**manifest["facts"])
        facts.scales = facts.scales and Scales(*facts.scales)
        layers = [
            StoredLayer(
                name,
                role,
                Csr(*(self._mapped(f"layer{at}-{part}") for part in Csr._fields)),
                self._mapped(f"layer{at}-directions"),
                PairWeights(*(arrays[f"layer{at}-{part}"] for part in PairWeights._fields)),
            )
            for at, (name, role) in enumerate(manifest["layers"])
        ]
        nodes = np.concatenate([self._base_nodes(), object_array(facts.new_nodes)])
        slots = np.append(self._mapped("slots"), np.zeros(len(facts.new_nodes), np.int32))
        slots[arrays["reslotted"]] = arrays["slots"]
        totals = Totals(*(arrays[part] for part in Totals._fields))
        return State(facts, layers, nodes, slots, totals, arrays["reslotted"], arrays["moves"])

    def _write_base(self, state: State, part: Partition) -> None:
        arrays: dict[str, AnyArray] = {"slots": state.slots}
        if state.nodes.dtype == np.int64:
            arrays |= {"nodes": state.nodes, "order": np.argsort(state.nodes, kind="stable")}
        for at, layer in enumerate(state.layers):
            parts = layer.matrix._asdict() | {"directions": layer.directions}
            arrays |= {f"layer{at}-{name}": array for name, array in parts.items()}
        self._base = _BASE_PREFIX + secrets.token_hex(4)
        base = self._path / self._base
        base.mkdir()
        part.save(base / _RESULT)
        for name, array in arrays.items():
            with replacing(base / f"{name}.npy") as stream:
                np.save(stream, array)
        self._files = {
            file.name: [file.stat().st_size, file.stat().st_mtime_ns, _checksum(file)]
            for file in base.iterdir()
        }
        _flush_names(base)
        _flush_names(self._path)

    def _write_head(self, state: State) -> None:
        manifest = {
            "format": _FORMAT_NAME,
            "format_version": _FORMAT_VERSION,
            "base": self._base,
            "files": self._files,
            "layers": [layer[:2] for layer in state.layers],
            "facts": vars(state.facts),
        }
        arrays: dict[str, Any] = state.totals._asdict() | {
            "manifest": np.frombuffer(json.dumps(manifest, default=plain).encode(), np.uint8),
            "reslotted": state.reslotted,
            "slots": state.slots[state.reslotted],
            "moves": state.moves,
        }
        for at, layer in enumerate(state.layers):
            arrays |= {f"layer{at}-{name}": part for name, part in layer.changes._asdict().items()}
        with replacing(self._path / HEAD) as stream:
            np.savez(stream, **arrays)

    def _remove_unused(self) -> None:
        """Remove earlier bases, and what a job that was killed has left."""
        for entry in self._path.iterdir():
            if entry.name.startswith(_BASE_PREFIX) and entry.name != self._base:
                shutil.rmtree(entry, ignore_errors=True)
            elif entry.name.startswith(f".{HEAD}."):
                entry.unlink(missing_ok=True)

    def write(self, state: State, compacted: Partition | None = None) -> None:
        """Store a state, whole or not at all. With a result, it gets a new base."""
        base = self._base
        if base:
            self._remove_unused()
        try:
            if compacted is not None:
                self._write_base(state, compacted)
            self._write_head(state)
        except OSError:
            if self._base != base:
                shutil.rmtree(self._path / self._base, ignore_errors=True)
            raise
        _flush_names(self._path)
        self._remove_unused()
