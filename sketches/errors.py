"""The errors that sketches raise, each a `ValueError`, and the grammar of their messages."""


class InvalidItem(ValueError):
    """An item is not a probability distribution over finite values.

    >>> from probstream.sketches import Items
    >>> try:
    ...     Items.from_dicts([{"car": 0.75, "bus": 0.5}])
    ... except InvalidItem as error:
    ...     print(error)
    item 0: probabilities add up to 1.25, which is more than 1
    """


class SketchFormatError(ValueError):
    """Bytes are truncated, damaged, of another kind of sketch, or from a later release.

    >>> from probstream.sketches import AvgSketch, SumSketch
    >>> try:
    ...     AvgSketch.from_bytes(SumSketch().to_bytes())
    ... except SketchFormatError as error:
    ...     print(error)
    expected an AvgSketch, found a SumSketch
    """


class SketchMismatch(ValueError):
    """Two sketches differ in kind, settings or seed, so their merge would mean nothing.

    >>> from probstream.sketches import DistinctSketch
    >>> try:
    ...     DistinctSketch(seed=1).merge(DistinctSketch(seed=2))
    ... except SketchMismatch as error:
    ...     print(error)
    cannot merge: expected a DistinctSketch with seed=1, found seed=2
    """


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """The number with its noun in the right form, as in "1 item" and "1,200 items"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def with_article(name: str) -> str:
    """A type's name after its indefinite article, as in "a Summary" and "an AvgSketch"."""
    return f"{'an' if name[0] in 'AEIOaeio' else 'a'} {name}"
