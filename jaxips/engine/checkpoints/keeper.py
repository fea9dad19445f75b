"""The folders of one public call: which it may resume, which it redoes and which it refuses."""

import contextlib
import dataclasses
import os
import shutil
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
from jax.sharding import Mesh

from jaxips.engine.checkpoints import compare, format_1
from jaxips.engine.checkpoints.describe import FUNCTIONS, Call, Describer, is_fitted
from jaxips.engine.checkpoints.journal import PROGRESS, Journal
from jaxips.engine.checkpoints.lock import lock
from jaxips.engine.checkpoints.manifest import (
    ANY,
    FORMAT,
    MANIFEST,
    Differences,
    Manifest,
    read_manifest,
    refusal,
    versions,
)
from jaxips.engine.checkpoints.slices import read_progress
from jaxips.engine.traced import devices
from jaxips.model import ExternalModel

# Gives the runs of a call: for each, its subfolder if it is external, its key and its potential.
Runs = Callable[[], list[tuple[str, jax.Array, Any]]]

_MODEL = (*FUNCTIONS, "model.args", "model.options")
_POTENTIALS = {"potential", "potentials"}


@dataclasses.dataclass
class _Root:
    """A folder that a public call has claimed. The folders within it are its parts."""

    folder: Path
    manifest: Manifest
    mesh: Mesh | None
    latest: Path | None = None  # The external run that was written last.
    doubts: Differences = dataclasses.field(default_factory=dict)  # That only a replay can lift.
    # Whether all has gone as it did before, so that only the user can be behind a change.
    on_course: bool = False

    def together(self, action: Callable[[], Any]) -> None:
        """Let the first process of a mesh act, after all have looked and before any goes on."""
        devices.least(0, self.mesh)
        if devices.is_first_process(self.mesh):
            action()
        devices.least(0, self.mesh)


class Keeper:
    """Claims folders. All the runners of one public call share one."""

    def __init__(self) -> None:
        self._roots: list[_Root] = []
        self._describer, self._replays = Describer(), compare.Replays()

    def _root_of(self, folder: Path) -> _Root | None:
        return next((root for root in self._roots if folder.is_relative_to(root.folder)), None)

    def is_format_1(self, folder: Path) -> bool:
        """Whether the call that `folder` belongs to was begun in format 1."""
        root = self._root_of(folder)
        manifest = root.manifest if root else read_manifest(folder)
        return manifest is not None and manifest.format == 1

    def claim(
        self, folder: Path, call: Call, runs: Runs, held: contextlib.ExitStack, mesh: Mesh | None
    ) -> None:
        """Start a checkpoint in `folder`, or make sure that what is there can be used."""
        root = self._root_of(folder)
        if root is None:
            self._claim_root(folder, call, runs, held, devices.line_up(mesh))
        else:
            self._claim_part(root, folder, call, runs)

    def start_again(self, folder: Path, call: Call) -> bool:
        """Empty a folder, if it is a mere part of a call."""
        root = self._root_of(folder)
        if root is None or root.folder == folder:
            return False
        manifest, root.on_course = self._manifest(call), False

        def empty() -> None:
            # In one move, so that a crash leaves no files without their manifest.
            if folder.exists():
                shutil.rmtree(folder.rename(folder.with_name(f".{folder.name}.partial")))
            folder.mkdir(parents=True)
            manifest.write(folder)

        root.together(empty)
        return True

    def _manifest(self, call: Call, probed: bool = False) -> Manifest:
        constants = {name: p.constants for name, p in self._describer.programs(call).items()}
        outputs = self._describer.outputs(call) if probed else {}
        return Manifest(FORMAT, self._describer.entries(call), versions(), constants, outputs)

    def _claim_root(
        self, folder: Path, call: Call, runs: Runs, held: contextlib.ExitStack, mesh: Mesh | None
    ) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        if (names := _names(folder)) and MANIFEST not in names:
            raise ValueError(
                f"checkpoint names {folder}, which holds other files and no checkpoint. "
                "Name a new or an empty folder."
            )
        if not devices.least(not devices.is_first_process(mesh) or lock(folder, held), mesh):
            raise ValueError(
                f"The checkpoint in {folder} is in use by another call, which is still running. "
                "Wait for it or stop it, or name another folder."
            )
        saved = read_manifest(folder)
        # A call that failed before it did any work binds nobody.
        if saved is None or not devices.least(_names(folder) != [MANIFEST], mesh):
            root = _Root(folder, self._manifest(call, probed=True), mesh)
            root.together(lambda: root.manifest.write(folder))
        else:
            root = _Root(folder, saved, mesh, on_course=saved.versions == versions())
            root.latest = max(folder.rglob(PROGRESS), key=os.path.getmtime, default=None)
            if saved.format == FORMAT:
                differences = compare.of_entries(saved, call, self._describer)
            else:
                differences = format_1.differences(saved, call, is_root=True)
                if differences and format_1.is_another_python(saved, call, differences):
                    root.doubts, differences = differences, {}
            self._check_model(root, folder, call, runs, differences)
            if differences := self._check_observers(folder, saved, call, runs):
                raise refusal(folder, differences)
        root.together(lambda: _remove_partial_files(folder))
        self._roots.append(root)

    def _check_model(
        self, root: _Root, folder: Path, call: Call, runs: Runs, differences: Differences
    ) -> None:
        """Refuse the call for these differences, or for what a replay of its runs shows."""
        if not differences and root.doubts and call.plan:
            name, key, potential = runs()[0]
            if not format_1.repeats_a_step(folder, name, key, call, potential):
                raise refusal(root.folder, root.doubts)
            warnings.warn(
                f"The checkpoint in {root.folder} has format 1, which cannot recognise "
                f"{', '.join(root.doubts)} under another Python. It is resumed since a stored "
                "step came out the same. If you have changed them, stop and name a new folder.",
                stacklevel=2,
            )
            root.doubts = {}
        waived = any(root.manifest.call.get(name) == ANY for name in _MODEL)
        if isinstance(call.model, ExternalModel) and not waived:
            for name, key, _ in runs():
                # The first run guards all that follows, and the last has the rarest states.
                is_due = not self._replays.count or folder / name / PROGRESS == root.latest
                if is_due and not differences and (folder / name).is_dir():
                    steps = Journal(folder / name).stored_steps()
                    differences = self._replays.of_model(steps, key, call.model)
        if differences:
            raise refusal(root.folder, differences)

    def _check_observers(
        self, folder: Path, saved: Manifest, call: Call, runs: Runs
    ) -> Differences:
        """How the record and the potentials' functions of external runs have changed."""
        differences: Differences = {}
        for name, _, potential in runs() if isinstance(call.model, ExternalModel) else ():
            if (not name or name.endswith("-0")) and (folder / name).is_dir():
                steps = Journal(folder / name).stored_steps()
                differences |= compare.of_observers(steps, call, potential)
        entry = lambda name: saved.call.get(name, saved.call.get("potentials"))
        return {name: how for name, how in differences.items() if entry(name) != ANY}

    def _claim_part(self, root: _Root, folder: Path, call: Call, runs: Runs) -> None:
        saved = read_manifest(folder)
        if saved is None:
            if root.doubts and call.plan:
                raise refusal(root.folder, root.doubts)
            self.start_again(folder, call)
            return
        differences = self._part_differences(root, saved, call)
        refitted = _is_refitted(saved, call, differences)
        resized = "repeats" in differences and len(call.potentials) == 1
        unfit = {
            name: how
            for name, how in differences.items()
            if not (refitted and name.startswith("potential"))
            and not (resized and name == "repeats")
        }
        if not unfit:
            self._check_model(root, folder, call, runs, {})
            unfit = self._check_observers(folder, saved, call, runs)
            if any(map(is_fitted, call.potentials)):  # Its stored steps may be of an earlier fit.
                unfit.pop("potential", None)
        elif root.doubts:
            raise refusal(root.folder, root.doubts)
        given = {name: how for name, how in unfit.items() if name.startswith(("record", "potent"))}
        if given and root.on_course and saved.versions == versions() and not refitted:
            raise refusal(folder, given)
        if unfit:
            self.start_again(folder, call)
        elif differences:
            manifest, root.on_course = self._manifest(call), False
            root.together(lambda: _adapt(folder, saved, manifest, call, refitted))

    def _part_differences(self, root: _Root, saved: Manifest, call: Call) -> Differences:
        if saved.format == FORMAT:
            differences = compare.of_entries(saved, call, self._describer)
            # The root has vouched for the user's model, and an upgrade may change our wrappers.
            vouched = set() if saved.versions == versions() else set(FUNCTIONS)
        else:
            differences = format_1.differences(saved, call, is_root=False)
            vouched = {*FUNCTIONS, "model.args"}
        vouched |= {name for name in _MODEL if root.manifest.call.get(name) == ANY}
        if vouched:  # A wrapper's step holds the score too.
            vouched |= set(FUNCTIONS)
        return {name: how for name, how in differences.items() if name not in vouched}


def _is_refitted(saved: Manifest, call: Call, differences: Differences) -> bool:
    """Whether the potential is another fit of the same kind. The weights undo either one."""
    if len(call.potentials) != 1 or not (names := differences.keys() & _POTENTIALS):
        return False
    (potential,), before = call.potentials, saved.call[names.pop()]
    kind = str(before[0] if isinstance(before, list) and before else before).partition(" ")[0]
    return (
        is_fitted(potential)
        and kind == type(potential).__name__
        and not getattr(potential, "may_kill", False)
    )


def _adapt(folder: Path, saved: Manifest, manifest: Manifest, call: Call, refitted: bool) -> None:
    """Remove the work that cannot go on under another fit or another number of repeats."""
    before, now = saved.call.get("repeats", 1), call.options.get("repeats", 1)
    may_change = not refitted or getattr(call.potentials[0], "telescopes", False)
    for file in folder.glob("*.npz"):
        # The rows of a batch beyond its runs are copies of the last.
        is_padded = now > before and sum(map(int, file.stem.split("-")[2:])) > before
        if is_padded or not (may_change or read_progress(file)[0] == call.model.n_steps):
            file.unlink()
    for file in folder.rglob(PROGRESS) if refitted else ():
        Journal(file.parent).forget_unfinished_time()
    manifest.write(folder)


def _names(folder: Path) -> list[str]:
    return [name for name in os.listdir(folder) if not name.startswith(".")]


def _remove_partial_files(folder: Path) -> None:
    """Clear away the writes that a crash cut short."""
    for path in list(folder.rglob(".*.partial")):
        with contextlib.suppress(OSError):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
