"""JSON patches (RFC 6902) and patchsets, as experiments publish their signals."""

import hashlib
import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayesfit.errors import InputError, listed, suggest
from bayesfit.histfactory.documents import Entry, from_file, from_memory
from bayesfit.inputs.paths import locate

_DIGESTS = ("md5", "sha256")


def patched(workspace: Entry, patch: Any, measurement: str | None) -> tuple[Entry, list[Path]]:
    """The workspace with the patches applied in their order, and the files that those came from."""
    patches, files = [], []
    for source in _listed(patch):
        if isinstance(source, str | os.PathLike):
            (path, name), *others = locate(source)
            if others:
                raise InputError(
                    f"{source} matches {len(others) + 1} files. List the patches in their order."
                )
            document = from_file(path)
            files.append(path)
        else:
            document, name = from_memory(source, "the patch"), None
        if isinstance(document.value, dict):
            document = _from_patchset(document, name, workspace)
        elif name is not None:
            raise InputError(f"{document.document} is one patch, and no patchset. Give it without ':{name}'.")
        patches.append(document)
    value = workspace.value
    for document in patches:
        for operation in document.items(may_be_empty=True):
            value = _applied(operation, value, measurement)
    if not patches:
        return workspace, files
    names = ", ".join(dict.fromkeys(document.document for document in patches))
    return Entry(value, f"{workspace.document} as patched by {names}"), files


def _listed(patch: Any) -> list[Any]:
    """Each patch of what may be none, one or several. One patch is itself a list, of operations."""
    if patch is None:
        return []
    if not isinstance(patch, list | tuple):
        # The jsonpatch library and pyhf keep a patch's operations under this name.
        return [getattr(patch, "patch", patch)]
    if any(isinstance(item, dict) and "patches" not in item for item in patch):
        return [patch]
    return [getattr(item, "patch", item) for item in patch]


def _from_patchset(patchset: Entry, name: str | None, workspace: Entry) -> Entry:
    if "patches" not in patchset.value:
        raise patchset.error(
            "A patch is a list of operations, and a patchset has the key 'patches'. This is neither."
        )
    fields = patchset.fields(["patches"], ["metadata", "version"])
    patches: dict[str, Entry] = {}
    for entry in fields["patches"].items():
        parts = entry.fields(["metadata", "patch"])
        own = parts["metadata"].fields(["name"], None)["name"].name()
        if own in patches:
            raise entry.error(f"There is another patch called {own!r}. Keep one.")
        patches[own] = replace(parts["patch"], document=f"{patchset.document}:{own}")
    if name is None and len(patches) > 1:
        raise InputError(
            f"{patchset.document} holds the patches {listed(patches)}. Name one, as in "
            f"'patchset.json:{next(iter(patches))}'."
        )
    if name is not None and name not in patches:
        raise InputError(f"There is no patch {name!r} in {patchset.document}. {suggest(name, patches)}")
    if "metadata" in fields and (digests := fields["metadata"].fields([], None).get("digests")):
        _verify(digests, workspace)
    return patches[name or next(iter(patches))]


def _verify(digests: Entry, workspace: Entry) -> None:
    """A patch addresses channels by position, so on another workspace it could silently go astray."""
    text = json.dumps(workspace.value, sort_keys=True, ensure_ascii=False).encode(errors="replace")
    for algorithm, digest in digests.fields([], _DIGESTS).items():
        if hashlib.new(algorithm, text, usedforsecurity=False).hexdigest() != digest.name().lower():
            raise digest.error(
                f"The patchset was made for another workspace than {workspace.document}: their digests differ. "
                "Give the workspace that was published with it, unchanged, and your own changes as a further patch."
            )


def _applied(operation: Entry, workspace: Any, measurement: str | None) -> Any:
    import jsonpatch

    operation.fields(["op", "path"], None)
    step = dict(operation.value)
    # pyhf patches a model, which holds the chosen measurement's settings at /parameters.
    for key in ("path", "from"):
        if str(step.get(key)).split("/")[:2] == ["", "parameters"]:
            step[key] = f"/measurements/{_position(workspace, measurement)}/config{step[key]}"
    try:
        return jsonpatch.JsonPatch([step]).apply(workspace, in_place=True)
    except (jsonpatch.JsonPatchException, jsonpatch.JsonPointerException, TypeError, LookupError) as error:
        cause = str(error).partition(" in {")[0].partition(" in [")[0][:150].rstrip(".")
        raise operation.error(
            f"Cannot {step['op']} {step['path']!r}: {cause}. Check that the patch is for this workspace."
        ) from None


def _position(workspace: Any, measurement: str | None) -> int:
    try:
        return [item["name"] for item in workspace["measurements"]].index(measurement)
    except (TypeError, LookupError, ValueError):  # Reading the workspace says what is wrong.
        return 0
