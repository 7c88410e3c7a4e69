"""Reads the workflow's config: a scale, and any changes to it."""

import contextlib
import difflib
import hashlib
import json
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jsonschema
import yaml

HERE = Path(__file__).parent
Settings = dict[str, Any]


class ConfigError(ValueError):
    pass


def _read(name: str) -> Any:
    return yaml.safe_load((HERE / name).read_text(encoding="utf-8"))


class _DecimalLoader(yaml.SafeLoader):
    """Leaves as text what YAML 1.1 reads in base 8 (032) or 60 (1:30)."""

    def number(self, node: yaml.ScalarNode) -> Any:
        if re.fullmatch(r"[-+]?0[0-9_]+|.*:.*", node.value):
            return node.value
        return yaml.SafeLoader.yaml_constructors[node.tag](self, node)


for _tag in ("int", "float"):
    _DecimalLoader.add_constructor(f"tag:yaml.org,2002:{_tag}", _DecimalLoader.number)


def misread(files: Iterable[Path]) -> dict[Any, Any]:
    """The entries of config files that Snakemake misreads, as they were typed."""
    typed: dict[Any, Any] = {}
    parsed: dict[Any, Any] = {}
    for file in files:
        text = Path(file).read_text(encoding="utf-8")
        with contextlib.suppress(yaml.YAMLError):  # JSON, which has no such numbers
            typed |= yaml.load(text, _DecimalLoader)
            parsed |= yaml.safe_load(text)
    return {key: value for key, value in typed.items() if value != parsed[key]}


def _as_number(value: Any) -> Any:
    """YAML leaves 1e-3, 2**20 and 2^20 as text. Anything unclear is left for the schema."""
    if isinstance(value, list | tuple):
        return [_as_number(item) for item in value]
    if isinstance(value, str):
        value = value.strip()
        if power := re.fullmatch(r"([0-9]{1,4}) *(?:\*\*|\^) *(-?[0-9]{1,2})", value):
            return int(power[1]) ** int(power[2]) if int(power[1]) else value
        if re.fullmatch(r"[-+]?[0-9]{1,30}", value):
            return int(value)
        if re.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?", value):
            value = float(value)
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


def load(config: Mapping[Any, Any]) -> Settings:
    """The full settings, with "name": the results folder, which no other settings share."""
    schema, scales = _read("config.schema.yaml"), _read("scales.yaml")
    changes = {str(key).lstrip("\ufeff"): _as_number(value) for key, value in config.items()}
    for key in changes.keys() - schema["properties"].keys():
        close = difflib.get_close_matches(key.lower(), schema["properties"], 1)
        hint = (
            f"Did you mean {close[0]!r}?"
            if close
            else f"Known keys: {', '.join(schema['properties'])}."
        )
        raise ConfigError(f"unknown config key {key!r}. {hint}")
    for error in jsonschema.Draft202012Validator(schema).iter_errors(changes):
        raise ConfigError(f"config key {error.path[0]!r}: {error.message}")

    scale = changes.pop("scale", "published")
    settings = {key: _as_number(value) for key, value in scales[scale].items()}
    changes = {
        key: sorted(value) if isinstance(value, list) else value for key, value in changes.items()
    }
    changes = {key: value for key, value in changes.items() if value != settings[key]}
    digest = hashlib.sha256(json.dumps(changes, sort_keys=True).encode()).hexdigest()[:8]
    return {
        **settings,
        **changes,
        "scale": scale,
        "name": f"{scale}-{digest}" if changes else scale,
    }
