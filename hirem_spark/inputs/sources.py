"""What each source must hold, and where its columns are."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from hirem_spark.config.input import Input
from hirem_spark.config.layers import Layer
from hirem_spark.config.schema import Config
from hirem_spark.config.source import ADDED_COLUMNS, Amounts, Source
from hirem_spark.errors import InputError, suggest
from hirem_spark.inputs.columns import BUILT_IN, OUTCOMES, RESERVED
from hirem_spark.inputs.files.headers import Wanted, plain, positions
from hirem_spark.inputs.proposal.names import is_a_recovery_beside, suggests

# The built-in covariates that records may give, beside `claim_age`.
RECORD_COVARIATES = ("rep_month", "rep_delay", "case_reserve")
# The built-in outcomes that they may give.
RECORD_OUTCOMES = (
    "settlement",
    "reopening",
    "payment",
    "size",
    "recovery_size",
    "payment_count",
    "closing_reserve",
)
# Our names for the columns that each source must have, and for those that it may have.
REQUIRED = {
    "claims": ("claim_id", "report_date", "settlement_date"),
    "payments": ("claim_id", "date", "amount"),
    "case_reserves": ("claim_id", "date"),
    "snapshots": ("claim_id", "date", "report_date", "paid", "status"),
    "records": ("rep_period", "dev"),
    "triangles": ("origin", "development", "paid"),
    "premium": ("accident_year", "premium"),
}
OPTIONAL = {
    "claims": ("occurrence_date",),
    "payments": ("recovery",),
    "case_reserves": ("case_reserve", "incurred"),
    "snapshots": ("occurrence_date", "incurred", "case_reserve", "recovery"),
    "records": ("claim_id", "claim_age", *RECORD_COVARIATES, *RECORD_OUTCOMES),
    "triangles": ("incurred", "premium", "expected_loss_ratio"),
    "premium": ("expected_loss_ratio",),
}
# The column of each source that holds what was paid.
PAID = {"payments": "amount", "snapshots": "paid", "records": "size"}
# The most columns that a message lists: a judgement, to keep it to a few lines.
_COLUMNS_SHOWN = 40


def own_covariates(spec: Input) -> list[str]:
    """The user's covariates. Listing a built-in one offers it to the presets."""
    for name in spec.covariates:
        if name.lower() in RESERVED and name not in BUILT_IN:
            raise InputError(
                f"The covariate '{name}' has the name of a column of the records. "
                "Rename it, or leave it out."
            )
    return [name for name in dict.fromkeys(spec.covariates) if name not in BUILT_IN]


def refuse_unknown_keys(name: str, source: Source, known: Sequence[str]) -> None:
    """Stop on a key under `columns` that the source cannot have."""
    for key in source.columns:
        if key not in known:
            problem = f"unknown key '{key}'. {suggest(key, known)}"
            raise InputError(f"Configuration, input.{name}.columns: {problem}")


def own_layers(config: Config) -> list[Layer]:
    """Layers whose outcome is a column of the user's own."""
    layers = {}
    for model in config.models_and_members:
        for layer in model.all_layers:
            layers[layer.name] = layer
    return [layer for name, layer in layers.items() if name not in OUTCOMES]


def label_names(config: Config) -> list[str]:
    """The columns that segments and filters use."""
    assert config.input is not None
    rules = config.input.filter
    return list(dict.fromkeys([*config.segment_by, *rules.include, *rules.exclude]))


def default_name(key: str) -> str | None:
    """The column that a key reads, unless `columns` names another."""
    # The paid amounts may be net already, so no column is subtracted on its name alone.
    return None if key == "recovery" else key


def names_of(source: Source, key: str) -> list[str]:
    """The user's names for one of our columns.

    There are several if they are added up, and none if the source has no such column.
    """
    given = source.columns.get(key, default_name(key))
    if given is None:
        return []
    return [given] if isinstance(given, str) else given


def _nearest(name: str, header: Sequence[str]) -> str | None:
    """The column that a misspelt name may mean. To share the word 'date' is no likeness."""
    by_stem = {plain(other).replace("date", ""): other for other in header}
    matches = difflib.get_close_matches(plain(name).replace("date", ""), by_stem, n=1)
    return by_stem[matches[0]] if matches else None


@dataclass(frozen=True)
class Role:
    """One of our columns, such as `report_date`, with the user's names for it."""

    key: str
    names: list[str]
    required: bool


@dataclass(frozen=True)
class SourceColumns:
    """The columns of `claims`, `payments`, `case_reserves`, `snapshots` or `records`."""

    name: str
    config: Config

    @property
    def spec(self) -> Input:
        """The whole input's settings."""
        assert self.config.input is not None
        return self.config.input

    @property
    def source(self) -> Source:
        """This source's settings. A simulated portfolio has the defaults."""
        return self.spec.sources.get(self.name, Source())

    @property
    def describes_claims(self) -> bool:
        """Whether the source gives the claims' dates and covariates."""
        return self.name not in ("payments", "case_reserves")

    @cached_property
    def roles(self) -> dict[str, Role]:
        """Each of our columns that the source can have. One that the user names is required."""
        required = list(REQUIRED[self.name])
        if self.name == "records":
            required += [layer.name for layer in own_layers(self.config)]
        known = [*required, *OPTIONAL[self.name]]
        mapped = self.source.columns
        refuse_unknown_keys(self.name, self.source, known)
        roles = {}
        for key in known:
            is_required = key in required or key in mapped
            roles[key] = Role(key, names_of(self.source, key), is_required)
        return roles

    @property
    def _role_names(self) -> list[str]:
        """The user's names of all the columns that have a role."""
        names = []
        for role in self.roles.values():
            names += role.names
        return names

    @cached_property
    def covariates(self) -> list[str]:
        """The user's covariates that are read from this source."""
        if not self.describes_claims:
            return []
        names = own_covariates(self.spec)
        for key in self.roles.keys() & {"claim_id", "settlement_date", *ADDED_COLUMNS}:
            taken = [plain(name) for name in self.roles[key].names]
            for name in names:
                if plain(name) in taken:
                    raise InputError(
                        f"'{name}' is the {key}, which cannot be a covariate. "
                        "Take it out of input.covariates."
                    )
        return names

    @property
    def row_rules(self) -> dict[str, dict[str, list[str]]]:
        """The source's `only` and `subtract`, by their keys."""
        if not isinstance(self.source, Amounts):
            return {"only": {}, "subtract": {}}
        return {"only": self.source.only, "subtract": self.source.subtract}

    @property
    def kind_names(self) -> list[str]:
        """The columns that `only` and `subtract` name."""
        return [*self.row_rules["only"], *self.row_rules["subtract"]]

    def _has_role(self, name: str) -> bool:
        return plain(name) in map(plain, self._role_names)

    def may_hold_kinds(self, name: str) -> bool:
        """Whether a column may say in which currency, or of what kind, each row's money is."""
        if name in label_names(self.config) or name in self.covariates:
            return True
        is_of_kinds = self.name in ("payments", "snapshots") and suggests(name, "column_of_kinds")
        return (is_of_kinds or suggests(name, "currency")) and not self._has_role(name)

    def may_mark_rows(self, name: str) -> bool:
        """Whether a column of the payments may mark the recoveries or the voids."""
        is_named = any(suggests(name, role) for role in ("recovery", "void", "claim_status"))
        return self.name == "payments" and is_named and not self._has_role(name)

    def may_hold_statuses(self, name: str) -> bool:
        """Whether a column of a ledger's claims may say which are closed."""
        return self.name == "claims" and suggests(name, "claim_status")

    def may_hold_other_money(self, name: str, header: Sequence[str]) -> bool:
        """Whether a column is named as recoveries or reserves, of which `columns` is silent."""
        if self.name not in ("payments", "snapshots") or suggests(name, "not_an_amount"):
            return False
        named = self.source.columns.keys()
        paid = self.roles[PAID[self.name]].names
        if name in paid:
            return "recovery" not in named and len(paid) > 1 and is_a_recovery_beside(name, paid)
        if self._has_role(name) or name in self.covariates or self.may_hold_kinds(name):
            return False
        if is_a_recovery_beside(name, paid):
            says_its_basis = any(suggests(other, "basis") for other in paid)
            return "recovery" not in named and not says_its_basis
        if self.name == "payments" or self.spec.case_reserves or not suggests(name, "estimate"):
            return False
        return not any(
            key in named or positions(key, header) for key in ("incurred", "case_reserve")
        )

    @property
    def wanted(self) -> Wanted:
        """What a reader is to look for in the source."""
        names = [*self._role_names, *self.covariates, *label_names(self.config), *self.kind_names]
        return Wanted(names, self._choose)

    def _choose(self, header: Sequence[str], origin: str) -> dict[str, int]:
        """The position of each wanted column that the header has."""
        found = {name: positions(name, header) for name in self.wanted.names}
        self._refuse_missing_roles(header, origin)
        self._refuse_missing_descriptions(header, origin)
        for name, places in found.items():
            if len(places) > 1:
                raise InputError(f"{origin} has two columns named '{name}'. Rename one.")
        chosen = {name: places[0] for name, places in found.items() if places}
        # A label may be in any source of a ledger. If it is in none, the message will offer the
        # nearest name.
        for name in label_names(self.config):
            if name not in chosen and (nearest := _nearest(name, header)):
                chosen.setdefault(nearest, list(header).index(nearest))
        # These are read only to see whether the other columns are what they seem.
        tests = (self.may_hold_kinds, self.may_mark_rows, self.may_hold_statuses)
        for position, name in enumerate(header):
            is_telling = any(test(name) for test in tests) or self.may_hold_other_money(
                name, header
            )
            if is_telling and position not in chosen.values():
                chosen.setdefault(name, position)
        return chosen

    def _refuse_missing_roles(self, header: Sequence[str], origin: str) -> None:
        problems = []
        for role in self.roles.values():
            for name in role.names:
                if role.required and not positions(name, header):
                    problems.append(self._missing_role(role.key, name, header))
        for key, rules in self.row_rules.items():
            for name in rules:
                if not positions(name, header):
                    problems.append(f"no column '{name}', which input.{self.name}.{key} names.")
        if problems:
            columns = ", ".join(name for name in header[:_COLUMNS_SHOWN] if name)
            raise InputError(
                f"{origin} has {' It has '.join(problems)} Its columns are: {columns}."
            )
        if self.name == "case_reserves":
            names = self.roles["case_reserve"].names + self.roles["incurred"].names
            if not any(positions(name, header) for name in names):
                raise InputError(
                    f"{origin} needs a column `case_reserve` or `incurred`. "
                    "Name it in input.case_reserves.columns."
                )

    def _missing_role(self, key: str, name: str, header: Sequence[str]) -> str:
        """What to say about a column that is not there. One with another role is not offered."""
        taken = self._role_names
        if self.name == "claims" and self.spec.payments:
            taken += names_of(self.spec.payments, "date")
            taken += names_of(self.spec.payments, "amount")
        free = [other for other in header if plain(other) not in map(plain, taken)]
        nearest = _nearest(name, free)
        offer = f" Did you mean '{nearest}'?" if nearest else ""
        advice = f"Name the right one in input.{self.name}.columns.{key}"
        if key == "report_date":
            occurred = self.roles["occurrence_date"].names[0]
            column = f"'{occurred}'" if positions(occurred, header) else "the date of loss"
            advice += (
                f"; if there is none, name {column} there, and claims run from their occurrence"
            )
        if key == "settlement_date":
            advice += "; if there is none, set that key to null, and every claim counts as open"
        if key == "status":
            advice += (
                "; if there is none, set that key to null and remove `closed`, and a claim is open "
                "while it has a case reserve"
            )
        return f"no column '{name}'.{offer} {advice}."

    def _refuse_missing_descriptions(self, header: Sequence[str], origin: str) -> None:
        """Stop on a covariate or label that is not there, or that a built-in one would hide."""
        if not self.describes_claims:
            return
        needed = list(self.covariates)
        if self.name in ("snapshots", "records"):
            needed += label_names(self.config)
        for name in needed:
            if not positions(name, header):
                raise InputError(
                    f"{origin} has no column '{name}', which input.covariates, input.filter or "
                    f"segment_by names. {suggest(name, header)}"
                )
        for name in self.spec.covariates:
            if name in BUILT_IN and name in header and name not in self.roles:
                raise InputError(
                    f"{origin}: the covariate '{name}' has the name of a built-in covariate. "
                    "Rename the column, or take it out of input.covariates to use the built-in one."
                )
