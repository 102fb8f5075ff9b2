"""The folder of a series: claiming it for a run, writing chunks, and reading them back."""

import json
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import locket
import pyarrow as pa

from gridstep.errors import Fault, InputError
from gridstep.io.files import atomic_write
from gridstep.jobs.series import inputs
from gridstep.jobs.series.schema import FORMAT, FORMAT_VERSION, Tables, schemas_of, upgraded
from gridstep.jobs.series.study import Study, chunks_of, default_settings

T = TypeVar("T")

MANIFEST = "series.json"
_SCRATCH = f".{'[0-9a-f]' * 32}.partial.*"
"""What `atomic_write` leaves behind if the process is killed."""


def _refusal(path: Path, message: str) -> InputError:
    return InputError(Fault(message, file=str(path)))


class Store:
    """An existing folder."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser().absolute()
        self.manifest = _read_manifest(self.folder)
        self.steps = range(*self.manifest["time_steps"])
        self.chunks = chunks_of(self.steps, self.manifest["settings"]["chunk_steps"])
        self.is_plan = self.manifest["settings"]["horizon"] is not None
        self.in_order = self.is_plan or bool(self.manifest["settings"]["has_regulators"])
        has_members = bool(self.manifest["settings"]["members"])
        self.schemas = schemas_of(self.manifest["format_version"], self.is_plan, self.in_order, has_members)

    def _file(self, table: str, chunk: range) -> str:
        return f"{table}/{chunk.start:07d}.parquet"

    def read(self, name: str, reader: Callable[[Path], T]) -> T:
        try:
            return reader(self.folder / name)
        except (OSError, ValueError, KeyError, TypeError, pa.ArrowException) as error:
            message = f"is missing or damaged ({error}); running the same series again restores it"
            raise _refusal(self.folder / name, message) from error

    def stored(self) -> list[range]:
        return [chunk for chunk in self.chunks if (self.folder / self._file("steps", chunk)).exists()]

    def table(self, name: str, chunks: list[range]) -> pa.Table:
        """With the columns of the present version."""
        parts = [self._part(name, chunk) for chunk in chunks]
        return upgraded(name, pa.concat_tables(parts) if parts else self.schemas[name].empty_table())

    def _part(self, name: str, chunk: range) -> pa.Table:
        return self.read(self._file(name, chunk), inputs.read_parquet)

    def pending(self) -> list[range]:
        """The chunks that are missing, or of which a file is damaged; if they go in order, all later ones."""
        unsound = (chunk for chunk in self.chunks if not self._is_sound(chunk))
        return (
            self.chunks[self.chunks.index(first) :]
            if self.in_order and (first := next(unsound, None))
            else [*unsound]
        )

    def discard(self, chunks: list[range]) -> None:
        """The last first, so that what remains of a plan is unbroken."""
        for chunk in reversed(chunks):
            (self.folder / self._file("steps", chunk)).unlink(missing_ok=True)

    def _is_sound(self, chunk: range) -> bool:
        try:
            return all(
                self._part(name, chunk).schema == self.schemas[name] for name in reversed(self.schemas)
            )
        except InputError:
            return False

    def write(self, chunk: range, tables: Tables) -> None:
        for name, schema in self.schemas.items():
            inputs.write_parquet(self.folder / self._file(name, chunk), tables[name].select(schema.names))


def _read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    if not path.is_file():
        raise _refusal(
            folder, f"holds no series: it has no {MANIFEST}" if folder.is_dir() else "is no folder"
        )
    try:
        manifest: dict[str, Any] = json.loads(path.read_bytes())
        is_ours, is_newer = manifest["format"] == FORMAT, manifest["format_version"] > FORMAT_VERSION
        is_whole = {"time_steps", "settings", "fingerprints", "title", "notes", "gridstep"} <= manifest.keys()
        is_whole = is_whole and isinstance(manifest["settings"], dict)
    except (OSError, ValueError, KeyError, TypeError):
        is_ours = is_newer = is_whole = False
    if is_ours and is_newer:
        message = f"has format version {manifest['format_version']}, which needs a newer gridstep"
        raise _refusal(folder, message)
    if not (is_ours and is_whole):
        raise _refusal(path, "is damaged, or was not written by gridstep")
    manifest["settings"] = json.loads(inputs.as_json(default_settings())) | manifest["settings"]
    return manifest


def _manifest_of(study: Study) -> dict[str, Any]:
    manifest = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "gridstep": version("gridstep"),
        "title": study.title,
        "time_steps": [study.timeline.steps.start, study.timeline.steps.stop],
        "settings": study.setup.settings(),
        "fingerprints": inputs.fingerprints(study),
        "notes": study.notes,
        "caveats": study.caveats,
        "earlier": study.earlier,
    }
    return dict(json.loads(inputs.as_json(manifest)))


def _differences(old: dict[str, Any], new: dict[str, Any]) -> list[str]:
    found = [
        name if isinstance(value, list) else f"{name} ({value} there, {new['settings'].get(name)} here)"
        for name, value in old["settings"].items()
        if value != new["settings"].get(name)
    ]
    parts = ["grid", "controls", "profiles"]
    if old["time_steps"] != new["time_steps"]:
        found.append("time steps ({}:{} there, {}:{} here)".format(*old["time_steps"], *new["time_steps"]))
        parts.remove("profiles")
    return [f"the {part}" for part in parts if old["fingerprints"][part] != new["fingerprints"][part]] + found


def check_folder(folder: Path) -> dict[str, Any] | None:
    """Refuse a place that holds anything but a series. Returns the manifest of one that it holds."""
    if folder.exists() and not folder.is_dir():
        raise _refusal(folder, "is a file; a series needs a folder")
    # The manifest is looked for last: a run that starts at this moment writes it before all else.
    is_used = any(not entry.name.startswith(".") for entry in folder.glob("*"))
    if (folder / MANIFEST).exists():
        return _read_manifest(folder)
    if is_used:
        raise _refusal(folder, "is not empty and holds no series; name a new or empty folder")
    return None


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system releases the lock when the process ends, however it ends."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = locket.lock_file(os.path.realpath(folder / ".lock"), timeout=0)
        lock.acquire()
    except locket.LockError:
        raise _refusal(folder, "another run is writing to this folder; wait for it, or stop it") from None
    except OSError as error:
        raise _refusal(folder, f"cannot be written: {error.strerror or error}") from error
    try:
        yield
    finally:
        lock.release()


@contextmanager
def claim(folder: Path, study: Study) -> Iterator[Store]:
    """The folder for this run alone. It is new, or holds results for the very same inputs."""
    check_folder(folder)
    manifest = _manifest_of(study)
    with _locked(folder):
        if not (folder / MANIFEST).exists():
            with atomic_write(folder / MANIFEST) as scratch:
                scratch.write_text(inputs.as_json(manifest), "utf-8")
        store = Store(folder)
        if differences := _differences(store.manifest, manifest):
            message = f"holds a series from other inputs. What differs: {'; '.join(differences)}"
            raise _refusal(folder, f"{message}. Name another folder, or delete this one")
        if store.manifest["gridstep"] != manifest["gridstep"]:
            warnings.warn(f"{folder} was begun by gridstep {store.manifest['gridstep']}", stacklevel=2)
        for table in ("inputs", *store.schemas):
            for leftover in (folder / table).glob(_SCRATCH):
                leftover.unlink()
        inputs.write_inputs(folder, study)
        yield store
