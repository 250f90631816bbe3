"""ROOT files: finding an object in one, and reading a TTree or an RNTuple."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

from bayesfit.errors import InputError, listed, suggest
from bayesfit.inputs.convert import converted
from bayesfit.inputs.names import Request
from bayesfit.inputs.table import Chunk, Table, reading

HISTOGRAM_CLASSES = re.compile(r"TH[123][CSILFD]|TProfile(?:[23]D)?")
_TREE_CLASSES = re.compile(r"TTree|TNtupleD?|ROOT::(?:Experimental::)?RNTuple")


@contextmanager
def open_root(path: Path, name: str) -> Iterator[Any]:
    """The top directory of a ROOT file."""
    import uproot

    # Given a file object, uproot does not parse the path, which may hold colons.
    with (
        reading(name, "ROOT"),
        path.open("rb") as stream,
        uproot.open(stream, array_cache=None, use_threads=False) as directory,
    ):
        if path.stat().st_size < directory.file.fEND:
            raise EOFError(f"it should have {directory.file.fEND} bytes")
        yield directory


def class_of(directory: Any, inside: str, name: str) -> str:
    """The ROOT class of the object called `inside`."""
    try:
        return str(directory.classname_of(inside))
    except KeyError:
        hint = suggest(inside, directory.keys(cycle=False))
        raise InputError(f"There is no {inside!r} in {name}. {hint}") from None


def require_named(directory: Any, inside: str | None, name: str, what: str) -> str:
    """The object's name, which the user has to give."""
    if inside is None:
        held = listed(directory.keys(cycle=False))
        raise InputError(f"Name the {what}, as in '{name}:name'. The file holds {held}.")
    return inside


def tree_path(tree: Any) -> str:
    """The path, as "file:tree", of a tree that the user opened with uproot."""
    if not _TREE_CLASSES.fullmatch(getattr(tree, "classname", "")):
        raise InputError(f"This {type(tree).__name__} is not a tree. Give a tree, or 'file.root:tree'.")
    return f"{tree.file.file_path}:{tree.object_path}"


class RootTable(Table):
    def __init__(self, path: Path, name: str, inside: str | None) -> None:
        self.files = (path,)
        with open_root(path, name) as directory:
            inside = (inside or _only_tree(directory, name)).strip("/")
            self.name = f"{name}:{inside}"
            kind = class_of(directory, inside, name)
            if not _TREE_CLASSES.fullmatch(kind):
                raise InputError(f"{self.name} is a {kind}, but a TTree or an RNTuple is needed here.")
            self._key = inside
            # Cycles are saved states of one tree, so listing two of them counts events twice.
            self.inside = inside.partition(";")[0]
            self._is_rntuple = kind.endswith("RNTuple")
            self._stored = self._branches(directory[inside])
        self.columns = tuple(column for column, _ in self._stored)

    def _branches(self, tree: Any) -> list[tuple[str, tuple[str, ...]]]:
        """Each column's name, with its branch and any fields within that."""
        if self._is_rntuple:
            return [(key.strip(), tuple(key.split("."))) for key in tree.keys()]  # noqa: SIM118
        uses = Counter(branch.name for branch in tree.itervalues())
        columns: list[tuple[str, tuple[str, ...]]] = []
        for key, branch in tree.iteritems():
            name = (key.replace("/", ".") if uses[branch.name] > 1 else branch.name).strip()
            leaves = [leaf.member("fName") for leaf in branch.member("fLeaves")]
            if len(leaves) > 1:
                columns += [(f"{name}.{leaf}", (key, leaf)) for leaf in leaves]
            else:
                columns.append((name, (key,)))
        return columns

    def _pieces(self, requests: Sequence[Request], rows: int) -> Iterator[Chunk]:
        used = {r.column: self._stored[self.columns.index(r.column)][1] for r in requests}
        with open_root(self.files[0], self.name) as directory:
            tree = directory[self._key]
            for start, stop in pairwise(self._steps(tree, used, rows)):
                columns = {name: self._array(tree, name, route, start, stop) for name, route in used.items()}
                yield converted(columns, requests, range(start, stop), self.name)

    def _steps(self, tree: Any, used: dict[str, tuple[str, ...]], rows: int) -> list[int]:
        size = int(tree.num_entries)
        if not self._is_rntuple or not used:
            return [*range(0, size, rows), size]
        # An RNTuple is unpacked a cluster at a time, so smaller steps would only repeat the work.
        return sorted({0, size, *(int(cluster.num_first_entry) for cluster in tree.cluster_summaries)})

    def _array(self, tree: Any, name: str, route: tuple[str, ...], start: int, stop: int) -> Any:
        import uproot

        branch, fields = tree[route[0]], route[1:]
        try:
            array = branch.array(entry_start=start, entry_stop=stop)
        except (uproot.interpretation.identify.UnknownInterpretation, NotImplementedError):
            raise InputError(
                f"Branch {name!r} of {self.name} holds C++ objects that cannot be read without their "
                "library. Store what you need as real numbers."
            ) from None
        for field in fields:
            array = array[field]
        return array


def _only_tree(directory: Any, name: str) -> str:
    classes = directory.classnames(cycle=False)
    trees = [key for key, kind in classes.items() if _TREE_CLASSES.fullmatch(kind)]
    # Beside histograms, a lone tree need not be what the user means.
    if len(trees) == 1 and not any(map(HISTOGRAM_CLASSES.fullmatch, classes.values())):
        return str(trees[0])
    example = (trees or list(classes) or ["tree"])[0]
    raise InputError(f"{name} holds {listed(classes) or 'nothing'}. Name one, as in '{name}:{example}'.")
