"""The errors that sketches raise, each a `ValueError`, and the grammar of their messages."""


class InvalidItem(ValueError):
    """An item is not a probability distribution over finite values."""


class SketchFormatError(ValueError):
    """Bytes are truncated, damaged, of another kind of sketch, or from a later release."""


class SketchMismatch(ValueError):
    """Two sketches differ in kind, settings or seed, so their merge would mean nothing."""


def counted(number: int, noun: str, plural: str | None = None) -> str:
    """The number with its noun in the right form, as in "1 item" and "1,200 items"."""
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def with_article(name: str) -> str:
    """A type's name after its indefinite article, as in "a Summary" and "an AvgSketch"."""
    return f"{'an' if name[0] in 'AEIOaeio' else 'a'} {name}"
