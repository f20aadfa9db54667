"""The formats of stored data, and every upgrade of an earlier format to today's.

A reader upgrades what it has loaded before anything else looks at it, so the rest of the code knows
one form. To change a format, raise its version here and add the step that leads to it. A key that
was only added needs no step if its default is right for what was stored without it.
"""

import json
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from hirem_spark.engines.locations import Location
from hirem_spark.inputs.columns import BUILT_IN, OUTCOMES

Json = dict[str, Any]


@dataclass(frozen=True)
class Format:
    """A kind of JSON file, which states its version under the key `format_version`."""

    name: str
    # The version that is written today.
    version: int
    # By the version that each step leads to. A step changes the file's content in place.
    steps: Mapping[int, Callable[[Json], None]] = field(default_factory=dict)

    def upgraded(self, stored: Json) -> Json:
        """Return the content of a file of this or an earlier version, as it is written today."""
        if stored["format_version"] == self.version:
            return stored
        content = deepcopy(stored)
        for version, step in sorted(self.steps.items()):
            if stored["format_version"] < version:
                step(content)
        return content | {"format_version": self.version}


# Models. Release 78c543f wrote the hierarchical model 1. Release d018c2d wrote the hierarchical
# model 4, and `direct` and the blend 1.


def _drop_net(spec: Json) -> None:
    """Remove the choice of how a treaty is taken off. Every model is refitted on capped claims."""
    spec.pop("net", None)
    for member in spec.get("members") or ():
        _drop_net(member)


def _fitted_layers(model: Json) -> Iterator[Json]:
    """Yield each layer of a hierarchical model, and the further fits that a layer holds."""
    waiting = [layer for layers in model["segments"].values() for layer in layers]
    while waiting:
        layer = waiting.pop()
        waiting += [layer[key] for key in ("first_period", "without_experience") if layer.get(key)]
        yield layer


def _mark_ordered(design: Json, layer_spec: Json) -> None:
    """Say which levels have an order: bins, periods and counts, but not a user's own codes."""
    for levels in design["levels"].values():
        levels["ordered"] = levels["column"] in (*layer_spec["bins"], *BUILT_IN, *OUTCOMES)


def _hierarchical_to_4(stored: Json) -> None:
    """Add what the first release did not fit. Without rates for a tail, its layers ran the tail."""
    model = stored["model"]
    model["spec"]["tail"] = "layers"
    model["tails"] = {}
    model["fingerprint"] = ""
    model["experience"] = {}
    model["reading"]["payment_labels"] = {}
    for layer in _fitted_layers(model):
        uncertainty = layer["uncertainty"]
        if uncertainty:
            _mark_ordered(uncertainty["design"], uncertainty["layer"])
        if layer["spec"]["learner"] == "glm" and layer["learner"]:
            _mark_ordered(layer["learner"], layer["spec"])
            if uncertainty and uncertainty["on_faster_clock"]:
                _mark_ordered(uncertainty["on_faster_clock"], layer["spec"])


def _named_learner(fit: Json | None, layer_spec: Json) -> Json | None:
    """Return a learner with its name and its own parts, so that it is read without its layer."""
    if fit is None:
        return None
    if layer_spec["learner"] == "glm":
        fit["design"] = {
            "layer": layer_spec,
            "levels": fit.pop("levels"),
            "knots": fit.pop("knots"),
        }
    else:
        fit["features"] = {"names": fit.pop("names"), "levels": fit.pop("levels")}
    return {"name": layer_spec["learner"], "fit": fit}


def _hierarchical_to_5(stored: Json) -> None:
    """Lay the fits out as their dataclasses are, and state what used to be the default tail."""
    model = stored["model"]
    spec = model["spec"]
    if spec["preset"] is None and spec["tail"] is None:
        spec["tail"] = "layers"
    _drop_net(spec)
    for layer in _fitted_layers(model):
        layer["learner"] = _named_learner(layer["learner"], layer["spec"])
        layer["aggregate_test"] = layer["aggregate_test"] or None
        if uncertainty := layer["uncertainty"]:
            faster = uncertainty["on_faster_clock"]
            uncertainty["on_faster_clock"] = _named_learner(faster, layer["spec"])
            uncertainty["design"]["layer"] = uncertainty.pop("layer")
            packed = uncertainty["factor"]
            uncertainty["factor"] = {"shape": uncertainty.pop("shape"), "values": packed}


def _blend_to_3(stored: Json) -> None:
    """Upgrade the blend's own keys. Each stored member states a format of its own."""
    _drop_net(stored["model"]["spec"])


HIERARCHICAL_MODEL = Format("hirem-spark model", 5, {4: _hierarchical_to_4, 5: _hierarchical_to_5})
# Version 2 added the load for large claims, and the views of the tail.
DIRECT_MODEL = Format("hirem-spark direct", 2)
# Version 2 added a `code` to each note.
BLEND_MODEL = Format("hirem-spark blend", 3, {3: _blend_to_3})


# The output folder. Release 78c543f wrote version 1 of each file, and d018c2d the manifest 2, the
# journal 2 and the unlogged run 1.


def _manifest_to_4(manifest: Json) -> None:
    """Add what the first release did not know of its records.

    Up to version 3, a later job kept that release's stage in its own manifest as it was.
    """
    if records := manifest["stages"].get("records"):
        records.setdefault("further_parts", 0)
        records.setdefault("payment_labels", {})
        records.setdefault("has_premium", False)


def _unlogged_run_to_2(run: Json) -> None:
    """Say that the run has no copies of its report and workbook without claims."""
    run["without_claims"] = {}


# Version 3 added a `code` to each note of the records.
MANIFEST_FILE = Format("manifest", 4, {4: _manifest_to_4})
UNLOGGED_RUN = Format("unlogged run", 2, {2: _unlogged_run_to_2})
JOURNAL_VERSION = 2
PROJECTIONS = Format("projections", 1)


def upgraded_journal(journal: Json, staging: Location) -> Json:
    """Return the journal of a swap that was cut short, as it is written today.

    Version 1 had no number, and did not list the entries that come in. They are those still in the
    staging folder's `new`, and those that were moved in: the manifest's, but for any that stayed.
    """
    if "format_version" in journal:
        return journal
    fresh = _names_in(staging / "new")
    if (staging / "cleared").exists():
        stayed: set[str] = set()
        for folder in (staging.parent, staging / "old"):
            earlier = folder / "hirem-spark.json"
            if earlier.exists():
                stayed = _entries_of(json.loads(earlier.read_bytes())) - _names_in(staging / "old")
        fresh |= _entries_of(journal["manifest"]) - stayed
    return journal | {"format_version": JOURNAL_VERSION, "fresh": sorted(fresh)}


def _names_in(folder: Location) -> set[str]:
    return {entry.name for entry in folder.glob("*")}


def _entries_of(manifest: Json) -> set[str]:
    return {entry for stage in manifest["stages"].values() for entry in stage["entries"]}


# The results of an earlier run, as `previous` reads them.

# The first release wrote this `tail_damping` where none was set.
_FIRST_TAIL_DAMPING = 0.7


def upgraded_settings(keys: Json, tails: Mapping[str, str | None], is_first_release: bool) -> Json:
    """Return the keys of a run's config.yaml. `tails` has the `tail` of each fitted model."""
    keys = deepcopy(keys)
    if is_first_release and keys["projection"].get("tail_damping") == _FIRST_TAIL_DAMPING:
        del keys["projection"]["tail_damping"]
    for spec in keys["models"]:
        if spec.get("net") == "paths":
            del spec["net"]
        # Written-out layers ran their own tail, unless they said otherwise.
        if not spec.get("preset") and tails.get(spec["name"]):
            spec["tail"] = tails[spec["name"]]
    return keys


def upgraded_tables(
    tables: Mapping[str, pd.DataFrame],
) -> tuple[dict[str, pd.DataFrame], dict[str, str]]:
    """Return a run's tables, and the quantity that stands as each model's `outstanding`.

    The first release stopped at `max_development`. Its headline was `total`, or else `rbns`.
    """
    if "outstanding_cash_flows" in tables:
        return dict(tables), {}
    reserve = tables["reserve"]
    with_total = set(reserve.loc[reserve["quantity"] == "total", "model"])
    cut_at = {model: "total" if model in with_total else "rbns" for model in reserve["model"]}

    def headline(table: pd.DataFrame) -> pd.DataFrame:
        return table[table["quantity"] == table["model"].map(cut_at)].assign(quantity="outstanding")

    by_period = tables["reserve_by_period"]
    by_year = headline(tables["reserve_by_accident_year"])
    flows = tables["cash_flows"]
    upgraded = {
        "reserve": headline(reserve),
        "reserve_by_period": by_period[by_period["quantity"] == "rbns"].assign(
            quantity="outstanding"
        ),
        "ultimates": by_year.rename(columns={"estimate": "outstanding"}),
        "outstanding_cash_flows": flows.assign(estimate=flows["total"].fillna(flows["estimate"])),
    }
    if "valuation" in tables:
        upgraded["valuation"] = headline(tables["valuation"])
    return {**tables, **upgraded}, cut_at
