"""The keys under `judgement`."""

from collections.abc import Iterator, Sequence
from datetime import date
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self, TypeVar

from pydantic import Field, StringConstraints, model_validator

from hirem_spark.config.base import OneOrMore, Place, Section, Text, Texts

# The model that `select` makes.
SELECTED = "selected"
# The keys in the order in which they act. The first three change what is fitted.
OF_FITS = ("inflation_index", "large_claims", "exclude")
KEYS = (*OF_FITS, "factors", "tail_factor", "expected_loss_ratio", "claim_reserves", "select")
# How many claims or periods an entry's description lists.
_MOST_NAMED = 6

# A year, the end of a period or, where the input has no dates, a period's number.
When = Annotated[int | date, Field(union_mode="left_to_right")]
_Whens = Annotated[list[When], OneOrMore]
_Positive = Annotated[float, Field(gt=0)]
_Basis = Literal["paid", "incurred"]


def _listed(values: Sequence[Any]) -> str:
    more = f" and {len(values) - _MOST_NAMED:,} more" if len(values) > _MOST_NAMED else ""
    return ", ".join(map(str, values[:_MOST_NAMED])) + more


class Entry(Section):
    """What every judgement has."""

    # Whether a segment can have only one of the kind.
    is_single: ClassVar[bool] = False

    reason: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1)] = Field(
        description="Why. The report shows it beside what the entry does to the reserve."
    )
    segment: Text | None = Field(
        default=None, description="The label of the one segment that it is for; by default, all."
    )
    cell: str | None = Field(
        default=None, description="For an entry that was read from a workbook: where it was typed."
    )

    def is_for(self, segment: str) -> bool:
        return self.segment in (None, "all", segment)

    def acting_keys(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude={"reason", "cell"})

    def in_words(self) -> str:
        raise NotImplementedError


class Exclusion(Entry):
    """What is left out of the fits. It is still reserved."""

    claims: Texts = Field(default=[], description="The ids of the claims.")
    origins: _Whens = Field(default=[], description="Accident years, or accident periods' ends.")
    calendar_periods: _Whens = Field(default=[], description="Calendar years, or periods' ends.")

    @model_validator(mode="after")
    def _names_one_kind(self) -> Self:
        if sum(map(bool, (self.claims, self.origins, self.calendar_periods))) != 1:
            raise ValueError("give one of `claims`, `origins` and `calendar_periods`.")
        return self

    def in_words(self) -> str:
        what = f"calendar periods {_listed(self.calendar_periods)}"
        if self.claims:
            what = f"claims {_listed(self.claims)}"
        if self.origins:
            what = f"the accidents of {_listed(self.origins)}"
        return f"Left out of the fits: {what}"


class LargeClaims(Entry):
    """Claims are fitted up to a threshold, and the excess is reserved apart."""

    is_single = True

    threshold: _Positive = Field(description="The most of one claim's cost that is fitted.")

    def in_words(self) -> str:
        return f"Each claim's cost above {self.threshold:,.0f} is reserved apart"


class ClaimReserve(Entry):
    """A reserve that is set for named claims, in place of the model's."""

    claims: Annotated[Texts, Field(min_length=1)] = Field(description="The ids of the claims.")
    amount: float | Literal["case_reserve"] = Field(
        default="case_reserve", description="All that each will still be paid, or `case_reserve`."
    )

    def in_words(self) -> str:
        amount = "the case reserve" if isinstance(self.amount, str) else f"{self.amount:,.0f}"
        claims = "each of the claims" if len(self.claims) > 1 else "claim"
        return f"The reserve of {claims} {_listed(self.claims)} is set to {amount}"


class InflationIndex(Entry):
    """Past amounts are restated to today's prices, and future payments follow the index."""

    is_single = True

    index: dict[When, _Positive] = Field(
        min_length=2,
        description=(
            "The level of prices: a year's average, or that on a date. It is interpolated on the "
            "log scale, and must reach to within a year of both ends of the data."
        ),
    )
    future: float | None = Field(
        default=None,
        gt=-0.5,
        le=1,
        description="The yearly rate after the index ends; by default, its mean rate.",
    )

    def in_words(self) -> str:
        future = "its mean rate" if self.future is None else f"{self.future:.1%} a year"
        return f"Amounts follow a price index, which goes on at {future}"


class Link(Section):
    """One link ratio of the table `link_ratios`."""

    origin: When = Field(description="Its accident year, or the end of its accident period.")
    dev: int = Field(ge=1, description="The development period from which it leads to the next.")


class Factors(Entry):
    """How the development factors of a triangle are chosen."""

    basis: _Basis = Field(default="paid", description="The triangle that they develop.")
    average: Literal["volume", "simple"] | None = Field(
        default=None, description="How link ratios are averaged; by default, by volume."
    )
    last: int | None = Field(
        default=None, ge=1, description="Average only so many of the latest link ratios."
    )
    leave_out: Annotated[list[Link], OneOrMore] = Field(
        default=[], description="Link ratios that are not averaged."
    )
    use: dict[Annotated[int, Field(ge=1)], _Positive] = Field(
        default={},
        description=(
            "Factors of the triangle by period on the technical page, by the development period "
            "that they lead from."
        ),
    )
    from_age: dict[Annotated[int, Field(ge=1)], _Positive] = Field(
        default={},
        description=(
            "Factors of the development exhibit, by the age in months that they lead from, such "
            "as `{21: 1.15}`."
        ),
    )

    @model_validator(mode="after")
    def _chooses_something(self) -> Self:
        if not (self.is_by_period or self.from_age):
            raise ValueError("give `average`, `last`, `leave_out`, `use` or `from_age`.")
        return self

    @property
    def is_by_period(self) -> bool:
        """Whether it chooses factors of the triangle by period, which the methods develop."""
        return bool(self.average or self.last or self.leave_out or self.use)

    def in_words(self) -> str:
        parts = []
        if self.average or self.last:
            latest = f" of the latest {self.last}" if self.last else ""
            parts.append(f"the {self.average or 'volume'} average{latest}")
        if self.leave_out:
            links = [f"{one.origin} from period {one.dev}" for one in self.leave_out]
            parts.append(f"without the link ratios of {_listed(links)}")
        if self.use:
            parts.append(_listed([f"{one:g} from period {dev}" for dev, one in self.use.items()]))
        if self.from_age:
            by_age = [f"{factor:g} from {age} months" for age, factor in self.from_age.items()]
            parts.append(_listed(by_age))
        return f"The {self.basis} development factors: {'; '.join(parts)}"


class TailFactor(Entry):
    """The development after a triangle's last period, in place of the book's own tail."""

    factor: _Positive = Field(description="The ultimate over the amount at the last period.")
    basis: _Basis = Field(
        default="paid",
        description=(
            "The amounts that it multiplies. With `incurred`, the case reserves that are left are "
            "paid too. On given triangles, it acts only on the methods of its basis."
        ),
    )

    def in_words(self) -> str:
        return f"The {self.basis} tail factor is {self.factor:g}"


class LossRatio(Entry):
    """The expected loss ratio of some accident years, in place of any in the input."""

    accident_years: Annotated[list[int], OneOrMore] = Field(
        default=[], description="By default, all that no other entry names."
    )
    ratio: float = Field(
        ge=0, le=10, description="The gross ultimate over the premium, such as 0.7."
    )

    def in_words(self) -> str:
        years = _listed(self.accident_years) or "every accident year that no entry names"
        return f"The expected loss ratio of {years} is {self.ratio:.1%}"


class Selection(Entry):
    """The methods or the amount that some accident years take."""

    accident_years: Annotated[list[int], OneOrMore] = Field(
        default=[], description="By default, all that no other entry names."
    )
    model: Text | None = Field(
        default=None, description="The name of an entry under `models`, or of a blend's member."
    )
    weights: dict[Text, Annotated[float, Field(ge=0)]] | None = Field(
        default=None, description="By model or member. They are scaled to add up to 1."
    )
    amount: float | None = Field(
        default=None, description="The outstanding of those years together."
    )
    ultimate: float | None = Field(
        default=None, description="The paid plus the outstanding of those years together."
    )
    loss_ratio: float | None = Field(
        default=None, ge=0, le=10, description="Each year's ultimate over its premium, such as 0.7."
    )

    @model_validator(mode="after")
    def _selects_one_thing(self) -> Self:
        keys = ("model", "weights", "amount", "ultimate", "loss_ratio")
        given = [key for key in keys if getattr(self, key) is not None]
        if len(given) != 1:
            raise ValueError(
                "give one of `model`, `weights`, `amount`, `ultimate` and `loss_ratio`."
            )
        if self.weights is not None and not any(self.weights.values()):
            raise ValueError("give a method a weight above 0.")
        if not self.shares and not self.accident_years:
            raise ValueError(f"`{given[0]}` needs `accident_years`.")
        return self

    @property
    def is_an_amount(self) -> bool:
        """Whether it is a sum of money, which later payments use up."""
        return self.amount is not None or self.ultimate is not None

    @property
    def shares(self) -> dict[str, float]:
        """The weights of the methods that it takes, which add up to 1. A set amount has none."""
        if self.model is not None:
            return {self.model: 1.0}
        weights = self.weights or {}
        return {name: weight / sum(weights.values()) for name, weight in weights.items() if weight}

    def in_words(self) -> str:
        years = _listed(self.accident_years) or "every accident year that no entry names"
        if self.ultimate is not None:
            return f"The ultimate of {years}: {self.ultimate:,.0f}"
        if self.loss_ratio is not None:
            return f"The ultimate of {years}: {self.loss_ratio:.1%} of the premium"
        if self.amount is not None:
            return f"The outstanding of {years}: {self.amount:,.0f}"
        parts = [f"{100 * share:.3g}% {name}" for name, share in self.shares.items()]
        return f"The outstanding of {years}: {self.model or ', '.join(parts)}"


Single = TypeVar("Single", bound=Entry)
ByYear = TypeVar("ByYear", Selection, LossRatio)


def entry_for(entries: Sequence[Single], segment: str) -> Single | None:
    """The segment's own, or else the one for all segments."""
    fitting = [entry for entry in entries if entry.is_for(segment)]
    return max(fitting, key=lambda entry: entry.segment == segment, default=None)


def entry_of_year(entries: Sequence[ByYear], segment: str, year: int) -> ByYear | None:
    """The entry that names the accident year, or else the one for the years that none names."""
    naming = [entry for entry in entries if year in entry.accident_years]
    for_the_rest = [entry for entry in entries if not entry.accident_years]
    return entry_for(naming, segment) or entry_for(for_the_rest, segment)


class Placed(NamedTuple):
    """An entry with its place under `judgement`."""

    key: str
    position: int
    entry: Entry

    @property
    def place(self) -> str:
        if self.entry.cell:
            return f"judgement.from_workbook, {self.entry.cell}"
        return f"judgement.{self.key}.{self.position}"


class Judgement(Section):
    """Where the actuary departs from the models. Each key takes an entry, or a list of them."""

    inflation_index: Annotated[list[InflationIndex], OneOrMore] = Field(
        default=[], description="It restates past amounts to today's prices before fitting."
    )
    large_claims: Annotated[list[LargeClaims], OneOrMore] = Field(
        default=[], description="It fits claims up to a threshold, and reserves the excess apart."
    )
    exclude: Annotated[list[Exclusion], OneOrMore] = Field(
        default=[], description="It leaves claims, origins or calendar periods out of the fits."
    )
    factors: Annotated[list[Factors], OneOrMore] = Field(
        default=[], description="It chooses the development factors of the triangle methods."
    )
    tail_factor: Annotated[list[TailFactor], OneOrMore] = Field(
        default=[], description="It sets the tail of every model."
    )
    expected_loss_ratio: Annotated[list[LossRatio], OneOrMore] = Field(
        default=[], description="It sets the loss ratios that Bornhuetter-Ferguson starts from."
    )
    claim_reserves: Annotated[list[ClaimReserve], OneOrMore] = Field(
        default=[], description="It sets the reserve of named claims."
    )
    select: Annotated[list[Selection], OneOrMore] = Field(
        default=[],
        description=("It makes the model `selected` of methods or an amount for each year."),
    )
    from_workbook: Place | None = Field(
        default=None, description="A saved copy of reserve.xlsx, whose input cells become entries."
    )

    @model_validator(mode="after")
    def _one_for_each_segment(self) -> Self:
        seen = set()
        for key, _, entry in self.entries():
            subject = (key, entry.segment or "all", getattr(entry, "basis", None))
            if subject in seen and (entry.is_single or key == "tail_factor"):
                raise ValueError(f"two entries of `{key}` are for the same segment. Remove one.")
            seen.add(subject)
        return self

    def entries(self) -> Iterator[Placed]:
        """In the order in which they act."""
        for key in KEYS:
            for position, entry in enumerate(getattr(self, key)):
                yield Placed(key, position, entry)

    def first(self, count: int) -> "Judgement":
        """With only so many of its entries."""
        kept = list(self.entries())[:count]
        keys = {key: [one.entry for one in kept if one.key == key] for key in KEYS}
        return self.model_copy(update=keys)

    @property
    def of_fits(self) -> "Judgement":
        """The entries that change what is fitted."""
        return self.first(sum(len(getattr(self, key)) for key in OF_FITS))

    def without_reasons(self) -> dict[str, Any]:
        """What acts on the figures, by key."""
        return {key: [entry.acting_keys() for entry in getattr(self, key)] for key in KEYS}

    def __bool__(self) -> bool:
        return any(self.entries())
