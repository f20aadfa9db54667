"""The data checks of triangles that are given as input, and the doubts that stop a job."""

from typing import Any

from hirem_spark.errors import InputError
from hirem_spark.inputs.findings import CHECKS, Check, Findings

_OF_TRIANGLES = {
    "triangle_holes": Check(
        "Cells missing inside a triangle", "their link ratios are left out", warns=True
    ),
    "empty_increments": Check(
        "Cells missing inside a triangle of increments", "taken as 0", warns=True
    ),
    "absent_origins": Check("Origins without any cell", "taken as having no business", warns=True),
    "prior_origins": Check(
        "Rows for all earlier origins together",
        "only the latest amounts are used, and they set no factor or loss ratio",
    ),
    "settled_prior": Check(
        "Rows for all earlier origins that are mostly too old for the tail",
        "that part of their paid is left out of the triangle, as `reconciliation` shows",
    ),
    "running_origin": Check(
        "Origins that have not ended",
        "reserved for the months so far, so the older origins' first cells are scaled up to a "
        "whole period; input.triangles.running_origin: whole reserves for all of it",
    ),
    "short_first_origin": Check(
        "First origins that are shorter than `period`",
        "they count as whole ones in the factors; a shorter `period` avoids that",
        warns=True,
    ),
    "interpolated_cells": Check(
        "Cells between the regular valuations, whole periods before the last",
        "interpolated in a straight line, so the range is somewhat too narrow",
        warns=True,
    ),
    "incurred_below_paid": Check(
        "Origins whose latest incurred is below their paid",
        "kept as negative case reserves",
        warns=True,
    ),
    "varying_premium": Check(
        "Origins whose rows differ in premium", "the latest is taken", warns=True
    ),
    "padding_zeros": Check("Zeros outside the observed triangle", "read as empty"),
    "interim_valuations": Check("Cells valued between the ends of periods", "not used"),
    "added_rows": Check("Further rows for one origin and development", "added up"),
    "unused_rows": Check("Rows that are no part of a triangle, such as factors", "not read"),
    "unused_columns": Check(
        "Columns of a wide sheet that are no development", "not read", warns=True
    ),
    "filtered_cells": Check("Cells left out by input.filter", "dropped"),
}


class TriangleFindings(Findings):
    """What the checks of files and of triangles have found."""

    checks = CHECKS | _OF_TRIANGLES


class UnsettledError(InputError):
    """A doubt about a triangle that one key settles. `init` asks for that key."""

    key: tuple[str, ...]
    likeliest: Any
    question: str
    # Whether the values leave so little doubt that `init` need not ask.
    is_evident: bool


def unsettled(
    key: tuple[str, ...], likeliest: Any, problem: str, choices: str, is_evident: bool = False
) -> UnsettledError:
    """The error for a doubt. `choices` ends the sentence "Set the key to ..."."""
    error = UnsettledError(f"{problem} Set {'.'.join(key)} to {choices}.")
    error.key = key
    error.likeliest = likeliest
    error.question = problem if is_evident else f"{problem} Set this to {choices}."
    error.is_evident = is_evident
    return error
