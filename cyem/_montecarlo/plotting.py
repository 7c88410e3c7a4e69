"""What the `plot` methods share."""

from typing import Any


def axes(ax: Any) -> Any:
    """Return `ax`, or else the axes of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        message = "plot() needs Matplotlib: install the extra cyem[plot]"
        raise ModuleNotFoundError(message, name="matplotlib") from error
    return pyplot.subplots(layout="constrained")[1]


def checked_entry(entry: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    entry = entry if isinstance(entry, tuple) else (entry,)
    if len(entry) != len(shape) or any(
        k not in range(n) for k, n in zip(entry, shape, strict=True)
    ):
        last = tuple(n - 1 for n in shape)
        raise ValueError(f"entry must be from {(0,) * len(shape)} to {last}; got {entry}")
    return entry


def named_parts(value: Any) -> dict[str, str]:
    """The attributes to draw, with what each adds to a label."""
    return {"real": " real", "imag": " imaginary"} if value.dtype.kind == "c" else {"real": ""}
