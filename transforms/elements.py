"""Read the elements of the CombineFns and `Summarize`, in all their forms, into batches."""

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from ..sketches import InvalidItem, Items
from ..sketches.items.batch import screen_dicts
from ..sketches.kernels.arrays import Ints
from ..sketches.sketch import Sketch

Element = Mapping[Any, float] | Items | Sketch
"""An element in one of the three forms to which `ElementReader.read` reduces all others."""

TUPLE_BYTES = 16
"""The size of a tuple, which is a value and its probability. Buffers are measured in tuples."""

_BRIEF = reprlib.Repr()
_BRIEF.maxdict = _BRIEF.maxlist = _BRIEF.maxtuple = 12
_BRIEF.maxstring, _BRIEF.maxother = 80, 200


@dataclass(frozen=True)
class BadElement:
    """An element that is not a valid item, as `Summarize`'s `with_rejects()` outputs it.

    Args:
        key: The element's key; None under `Summarize.Globally`.
        element: The element, unchanged.
        reason: What is wrong with it.

    >>> print(BadElement("gate", [0.5], "expected 2 probabilities, found 1"))
    element [0.5] of key 'gate': expected 2 probabilities, found 1
    """

    key: Any
    element: Any
    reason: str

    def __str__(self) -> str:
        owner = "" if self.key is None else f" of key {_BRIEF.repr(self.key)}"
        return f"element {_BRIEF.repr(self.element)}{owner}: {self.reason}"


class ElementBatch(NamedTuple):
    """A list of elements after validation. All indices are positions in that list.

    `items` holds the valid items, and `element_ids` the index that each came from. `sketches` holds
    the elements that were sketches, and `errors` the reason why each invalid element was left out.
    """

    items: Items
    element_ids: Ints
    sketches: dict[int, Sketch]
    errors: dict[int, str]


class ElementReader:
    """Reads the elements that are to be combined into a copy of the sketch `empty`.

    `classes` gives the values of a row of probabilities, and `labels` makes every value text.
    """

    def __init__(self, empty: Sketch, classes: Iterable[Any] | None, labels: bool) -> None:
        if isinstance(classes, str):
            raise ValueError(f"expected a list of classes, found the text {classes!r}")
        self.empty, self._labels = empty, labels
        self._classes = None if classes is None else list(map(_as_python, classes))

    def read(self, element: Any) -> Element:
        """Reduce an element to a dict, `Items` or a sketch. `batch` validates dicts later."""
        if type(element) is dict or isinstance(element, Mapping):
            if "score" in element and _is_prediction(element):
                return {element["label"]: element["score"]}
            if "scores" in element and _is_row(element.get("labels")):
                return self._item_of(_as_python(element["labels"]), _as_python(element["scores"]))
            return element
        if isinstance(element, Items):
            return element
        if isinstance(element, Sketch):
            self.empty.copy().merge(element)  # Raises now if the settings do not match.
            return element
        if hasattr(element, "inference"):  # Beam's PredictionResult, which is slow to import.
            if not _is_row(element.inference) and not isinstance(element.inference, Mapping):
                raise TypeError(
                    "expected probabilities as the inference, found one value; "
                    "have the model handler call predict_proba"
                )
            return self.read(element.inference)
        if not _is_row(element):
            raise TypeError(
                "expected a dict of value → probability or a row of probabilities, labels with "
                f"scores, a PredictionResult, Items or a sketch, found {type(element).__name__}"
            )
        return self._read_row(element)

    def batch(self, elements: Sequence[Element]) -> ElementBatch:
        """Validate elements that `read` gave, and put their items into one batch."""
        dicts, batches, sketches = {}, {}, {}
        for index, element in enumerate(elements):
            if type(element) is dict or isinstance(element, Mapping):
                dicts[index] = element
            else:
                (batches if isinstance(element, Items) else sketches)[index] = element
        indices = np.fromiter(dicts, np.int64, len(dicts))
        items, errors = screen_dicts(list(dicts.values()), self._labels)
        sizes = np.array(list(map(len, batches.values())), np.int64)
        valid = np.delete(indices, list(errors))
        return ElementBatch(
            Items.concat([*filter(len, (items, *batches.values()))]),
            np.concatenate([valid, np.array(list(batches), np.int64).repeat(sizes)]),
            sketches,
            {int(indices[row]): reason for row, reason in errors.items()},
        )

    def _read_row(self, row: Any) -> Element:
        """Read a frame, Series, matrix, row of probabilities, or list of labels with scores."""
        if hasattr(row, "columns"):
            return Items.from_matrix(row, self._classes, self._labels)
        if hasattr(row, "iloc") and self._classes is None:
            return self._item_of(row.index.tolist(), row.tolist())
        if not isinstance(row, list | tuple):
            row = np.asarray(row)
            # Half precision is forgiven more rounding, so it must keep its type.
            if row.ndim == 2 or row.dtype == np.float16:
                return Items.from_matrix(np.atleast_2d(row), self._classes, self._labels)
            row = row.tolist()
        if not row:
            return {}
        if all(isinstance(one, Mapping) and {"label", "score"} <= one.keys() for one in row):
            return self._item_of([one["label"] for one in row], [one["score"] for one in row])
        if isinstance(row, list) and all(map(_is_pair, row)):
            return self._item_of(*zip(*row, strict=True))
        if _is_row(row[0]):
            return Items.from_matrix(row, self._classes, self._labels)
        return self._item_of(range(len(row)) if self._classes is None else self._classes, row)

    def _item_of(self, values: Sequence[Any], probs: Sequence[Any]) -> Element:
        """One item from parallel lists: a dict, or `Items` if a repeated value must be added up."""
        if len(values) != len(probs):
            raise InvalidItem(f"expected {len(values)} probabilities, found {len(probs)}")
        item = dict(zip(values, probs, strict=True))
        if len(item) == len(values):
            return item
        items, errors = Items.screen([list(values)], [list(probs)], self._labels)
        if errors:
            raise InvalidItem(errors[0])
        return items


def size_in_tuples(element: Element) -> int:
    """The approximate memory that an element takes, in units of `TUPLE_BYTES`."""
    if isinstance(element, Items):
        return element.tuples + len(element) + 32
    if isinstance(element, Sketch):
        return sum(part.footprint for part in element.partials) // TUPLE_BYTES + 256
    return len(element) + 1


def _is_row(value: Any) -> bool:
    return isinstance(value, list | tuple) or (hasattr(value, "__array__") and np.ndim(value) > 0)


def _is_prediction(element: Mapping[Any, Any]) -> bool:
    """Whether the "label" of a dict with a "score" is a class, and not another probability."""
    label = element.get("label")
    return isinstance(label, str) or (isinstance(label, Integral) and len(element) == 2)


def _is_pair(value: Any) -> bool:
    """Whether this is a (value, probability) pair. A list of two numbers is a row of a matrix."""
    paired = isinstance(value, list | tuple) and len(value) == 2
    return paired and (isinstance(value, tuple) or isinstance(value[0], str))


def _as_python(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value
