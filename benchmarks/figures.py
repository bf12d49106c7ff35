"""What a benchmark reports."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Figure:
    """One measurement, and the target that it is held to if it has one."""

    name: str
    value: float
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None
    detail: str = ""

    @property
    def met(self):
        above = self.at_least is None or self.value >= self.at_least
        return above and (self.at_most is None or self.value <= self.at_most)

    def row(self):
        """A row of a Markdown table: name, measured, target, detail."""
        limits = (("≥", self.at_least), ("≤", self.at_most))
        target = ", ".join(f"{s} {self._show(x)}" for s, x in limits if x is not None)
        verdict = "" if self.met else " **missed**"
        return f"| {self.name} | {self._show(self.value)} | {target}{verdict} | {self.detail} |"

    def _show(self, number):
        digits = f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"
        return f"{digits}{self.unit}" if self.unit in ("", "x", "%") else f"{digits} {self.unit}"


def ratio(name, top, bottom, field="seconds", **target):
    value = getattr(top, field) / getattr(bottom, field)
    return Figure(name, value, "x", detail=f"{top} ÷ {bottom}", **target)
