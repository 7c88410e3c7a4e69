"""Writes the reference part of docs/api.md from the docstrings: `python docs/write_api.py`."""

import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import cyem

PAGE = Path(__file__).with_name("api.md")
MARKER = "<!-- Below is written by write_api.py. -->\n"
GROUPS = {
    "The model": "SDE Jumps Impulse PerPath paper.case",
    "Runs": "expectation sample simulate gradient convergence",
    "Trackers": "Integral Average Maximum Minimum At Exit",
    "Results": "Estimate Estimate.interval Estimate.plot Convergence Convergence.plot",
    "Increments": "increments atoms odd_ordered_map",
    "Theory": " ".join(f"theory.{name}" for name in cyem.theory.__all__),
    "Errors and warnings": "NonFiniteError BiasWarning PerformanceWarning",
    "The installation": "show_config get_config",
}
_TABLES = ("Parameters", "Attributes")
_WITHOUT_SIGNATURE = (BaseException, cyem.Estimate, cyem.Convergence)


def _entries(body: str) -> list[tuple[str, str]]:
    """Each unindented line, with the indented text under it."""
    found = re.findall(r"^(\S.*)((?:\n +.*)*)", body, re.MULTILINE)
    return [(head, " ".join(text.split())) for head, text in found]


def _cell(text: str) -> str:
    return text.replace("|", r"\|")


def _table(title: str, body: str, shown: dict[tuple[str, str], str], owner: str) -> str:
    """An option that stands in an earlier table is only named."""
    rows, earlier = [], dict[str, list[str]]()
    for head, text in _entries(body):
        names, _, kind = head.partition(" : ")
        names = ", ".join(f"`{name}`" for name in names.split(", "))
        first = shown.setdefault((head, text), owner) if owner in GROUPS["Runs"].split() else owner
        if first == owner:
            rows.append(f"| {names} | {_cell(kind)} | {_cell(text)} |")
        else:
            earlier.setdefault(first, []).append(names)
    lines = [f"| {title[:-1]} | Type | Meaning |", "|---|---|---|", *rows] if rows else []
    for first, same in earlier.items():
        lines += [""] * bool(lines) + [textwrap.fill(f"As in `{first}`: {', '.join(same)}.", 100)]
    return "\n".join(lines)


def _listing(title: str, body: str) -> str:
    entries = [f"{head}{': ' * bool(text)}{text}" for head, text in _entries(body)]
    if len(entries) == 1:
        return textwrap.fill(f"**{title}** {entries[0]}", 100)
    items = (textwrap.fill(f"- {entry}", 100, subsequent_indent="  ") for entry in entries)
    return "\n".join([f"**{title}**\n", *items])


def _signature(name: str, item: Any) -> str:
    if inspect.isclass(item) and issubclass(item, _WITHOUT_SIGNATURE):
        return ""
    signature = inspect.signature(item)
    kept = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    text = str(signature.replace(parameters=kept, return_annotation=signature.empty))
    text = text.replace("<class 'numpy.float64'>", "np.float64").replace(
        repr(cyem.SYSTEMS), "SYSTEMS"
    )
    text = textwrap.fill(name + text, 100, subsequent_indent="    ", break_on_hyphens=False)
    return f"```text\n{text}\n```"


def _section(name: str, shown: dict[tuple[str, str], str]) -> list[str]:
    item: Any = cyem
    for part in name.split("."):
        item = getattr(item, part)
    summary, *rest = re.split(r"^(\w+)\n-{3,}\n", inspect.getdoc(item) or "", flags=re.MULTILINE)
    blocks = [f"### `{name}`", _signature(name, item), summary.strip()]
    for title, body in zip(rest[::2], rest[1::2], strict=True):
        if title in _TABLES:
            blocks.append(_table(title, body, shown, name))
        elif title != "Examples":
            blocks.append(_listing(title, body))
    return [block for block in blocks if block]


def page() -> str:
    blocks, shown = [], dict[tuple[str, str], str]()
    for title, names in GROUPS.items():
        blocks.append(f"## {title}")
        blocks += [block for name in names.split() for block in _section(name, shown)]
    return PAGE.read_text().partition(MARKER)[0] + MARKER + "\n" + "\n\n".join(blocks) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
