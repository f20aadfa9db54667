"""What each judgement that needs no fit does to the headline, on a run that is shared."""

import pytest
from books import figure
from judged_books import WHY, outstanding
from shared_runs import of_claims, open_claim

import hirem_spark as hs

pytestmark = pytest.mark.xdist_group("shared_runs")


def members(results):
    rows = results["selection"].query("segment == 'line=0' and model == 'blend'")
    return rows.pivot(index="accident_year", columns="method")


def test_the_blends_chain_ladder_is_that_of_the_reports_triangle():
    alone = of_claims()["ultimates"].query("segment == 'line=0' and model == 'chain_ladder'")
    assert members(of_claims())["ultimate", "chain_ladder"].tolist() == pytest.approx(alone["ultimate"].tolist())


@pytest.mark.parametrize(
    ("key", "entry", "moved"),
    [
        ("factors", {"use": {1: 3}}, {"chain_ladder", "bornhuetter_ferguson"}),
        ("factors", {"leave_out": {"origin": 2013, "dev": 1}}, {"chain_ladder", "bornhuetter_ferguson"}),
        ("expected_loss_ratio", {"ratio": 1.2}, {"bornhuetter_ferguson"}),
        ("tail_factor", {"factor": 1.3}, {"chain_ladder", "incurred_chain_ladder", "bornhuetter_ferguson", "direct"}),
    ],
)
def test_an_entry_moves_the_blend_by_its_members_weights(key, entry, moved):
    results = of_claims().revalue({key: entry | WHY})
    change = (members(results)["outstanding"] - members(of_claims())["outstanding"]).sum()
    assert set(change.index[change.abs() > 0.01]) == moved
    effect = results["judgement"].query("segment == 'line=0' and model == 'blend'")["effect"].item()
    assert effect == pytest.approx(change @ members(of_claims())["weight"].iloc[0])


def test_every_model_on_claims_has_the_same_tail():
    tails = of_claims()["tail_basis"].query("segment == 'line=0'")
    assert tails["estimate"].tolist() == pytest.approx([tails["estimate"].iloc[0]] * 3) and tails["estimate"].min() > 0


def test_a_tail_factor_multiplies_each_models_own_paid():
    none, some = (of_claims().revalue({"tail_factor": {"factor": factor} | WHY}) for factor in (1, 1.25))
    assert (none["tail_basis"]["estimate"] == 0).all()
    before, after = (run["ultimates"].query("model != 'blend'")["ultimate"] for run in (none, some))
    assert after.tolist() == pytest.approx((1.25 * before).tolist())


def test_a_set_claim_reserve_is_a_method_of_its_own_in_the_selection():
    claim = of_claims()["claim_reserves"].query("model == 'blend'").set_index("claim_id").loc[open_claim()]
    results = of_claims().revalue({"claim_reserves": {"claims": open_claim(), "amount": 50_000} | WHY})
    rows = results["selection"].query("segment == 'all' and method == 'claim_reserves'")
    assert rows["outstanding"].sum() == pytest.approx(50_000 - claim["outstanding"])
    assert outstanding(results)["blend"] - outstanding(of_claims())["blend"] == pytest.approx(rows["outstanding"].sum())
    plain, judged = (run.revalue(valuation={"calendar_risk": 0}) for run in (of_claims(), results))
    assert figure(judged, "blend", "outstanding", "sd") == pytest.approx(figure(plain, "blend", "outstanding", "sd"))


def test_a_loss_ratio_that_moves_no_figure_is_refused():
    judgement = {"tail_factor": {"factor": 1} | WHY, "expected_loss_ratio": {"accident_years": 2012, "ratio": 2} | WHY}
    with pytest.raises(hs.InputError, match=r"expected_loss_ratio\.0: it moves no figure"):
        of_claims().revalue(judgement)
