"""Every note has a code, and the codes that the source has are defined."""

import ast

import pytest
from services import ROOT

from manual.reference import definitions

# These pass on the name of a data check or of a diagnostic.
NAMED_FOR_CHECKS = ["inputs/findings.py", "methods/hierarchical/diagnostics/tables.py"]
DIAGNOSTICS = {"last_diagonal", "drift_by_rep_period", "drift_by_calendar_period", "claim_mix", "new_level"}


def is_new_note(node):
    """`Note(*fields)` reads one that was stored."""
    if not isinstance(node, ast.Call) or ast.unparse(node.func).rpartition(".")[2] != "Note":
        return False
    return not (len(node.args) == 1 and isinstance(node.args[0], ast.Starred))


@pytest.fixture(scope="module")
def codes():
    """The file of each note in the source, and the expression of its code or None."""
    package = ROOT / "hirem_spark"
    found = []
    for path in sorted(package.rglob("*.py")):
        text = path.read_text(encoding="utf-8")
        for call in filter(is_new_note, ast.walk(ast.parse(text))) if "Note(" in text else ():
            keywords = {keyword.arg: keyword.value for keyword in call.keywords}
            found.append((path.relative_to(package).as_posix(), keywords.get("code")))
    return found


def test_every_note_is_given_a_code(codes):
    assert [file for file, code in codes if code is None] == []
    assert [file for file, code in codes if not isinstance(code, ast.Constant)] == NAMED_FOR_CHECKS


def test_each_code_is_defined_once(codes):
    defined = [code for group in definitions("note_codes").values() for code in group]
    in_source = {code.value for _, code in codes if isinstance(code, ast.Constant)}
    assert sorted(defined) == sorted(in_source | DIAGNOSTICS)
