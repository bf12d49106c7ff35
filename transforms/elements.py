"""What the CombineFns and `Summarize` take for an element, and how many become one batch."""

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

TUPLE_BYTES = 16
"""A value and its probability. Room is reckoned in tuples."""

_BRIEF = reprlib.Repr()
_BRIEF.maxdict = _BRIEF.maxlist = _BRIEF.maxtuple = 12
_BRIEF.maxstring, _BRIEF.maxother = 80, 200


@dataclass(frozen=True)
class BadElement:
    """An element that is no item, as it came. `key` is None under `Summarize.Globally`."""

    key: Any
    element: Any
    reason: str

    def __str__(self) -> str:
        owner = "" if self.key is None else f" of key {_BRIEF.repr(self.key)}"
        return f"element {_BRIEF.repr(self.element)}{owner}: {self.reason}"


class ElementBatch(NamedTuple):
    """Some elements, screened. `element_ids` has for each item its element's place among them."""

    items: Items
    element_ids: Ints
    sketches: dict[int, Sketch]
    errors: dict[int, str]


class ElementReader:
    """For the sketches that merge into `empty`."""

    def __init__(self, empty: Sketch, classes: Iterable[Any] | None, labels: bool) -> None:
        if isinstance(classes, str):
            raise ValueError(f"expected a list of classes, found the text {classes!r}")
        self.empty, self._labels = empty, labels
        self._classes = None if classes is None else list(map(_as_python, classes))

    def read(self, element: Any) -> Element:
        """Finds the element's shape. Its numbers are checked later, in a `batch`."""
        if type(element) is dict or isinstance(element, Mapping):
            if "score" in element and _is_prediction(element):
                return {element["label"]: element["score"]}
            if "scores" in element and _is_row(element.get("labels")):
                return self._item_of(_as_python(element["labels"]), _as_python(element["scores"]))
            return element
        if isinstance(element, Items):
            return element
        if isinstance(element, Sketch):
            self.empty.copy().merge(element)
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
        dicts, batches, sketches = {}, {}, {}
        for index, element in enumerate(elements):
            if type(element) is dict or isinstance(element, Mapping):
                dicts[index] = element
            else:
                (batches if isinstance(element, Items) else sketches)[index] = element
        indices = np.fromiter(dicts, np.int64, len(dicts))
        items, errors = screen_dicts(list(dicts.values()), self._labels)
        sizes = np.array(list(map(len, batches.values())), np.int64)
        element_ids = (
            np.delete(indices, list(errors)),
            np.array(list(batches), np.int64).repeat(sizes),
        )
        return ElementBatch(
            Items.concat([*filter(len, (items, *batches.values()))]),
            np.concatenate(element_ids),
            sketches,
            {int(indices[row]): reason for row, reason in errors.items()},
        )

    def _read_row(self, row: Any) -> Element:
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
    """About the room that it takes, in tuples."""
    if isinstance(element, Items):
        return element.tuples + len(element) + 32
    if isinstance(element, Sketch):
        return sum(part.footprint for part in element._parts) // TUPLE_BYTES + 256
    return len(element) + 1


def _is_row(value: Any) -> bool:
    return isinstance(value, list | tuple) or (hasattr(value, "__array__") and np.ndim(value) > 0)


def _is_prediction(element: Mapping[Any, Any]) -> bool:
    """Of a dict with a "score": whether its "label" is a class, and not one more probability."""
    label = element.get("label")
    return isinstance(label, str) or (isinstance(label, Integral) and len(element) == 2)


def _is_pair(value: Any) -> bool:
    """Two numbers in a list are a row of a matrix."""
    paired = isinstance(value, list | tuple) and len(value) == 2
    return paired and (isinstance(value, tuple) or isinstance(value[0], str))


def _as_python(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value
