"""What the sketches raise. Each is a `ValueError`."""


class InvalidItem(ValueError):
    """An item is not a probability distribution over finite values."""


class SketchFormatError(ValueError):
    """Bytes are truncated, damaged, of another kind of sketch, or from a later release."""


class SketchMismatch(ValueError):
    """Two sketches differ in kind, settings or seed, so their merge would mean nothing."""
