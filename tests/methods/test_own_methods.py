"""A user's own method goes through every job, on both engines, and the registry is all that a new preset needs."""

import inspect
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from books import PLAIN, assert_same, config, figure, ledger
from threadpoolctl import ThreadpoolController

import hirem_spark as hs
from hirem_spark.methods import registry


def flat(name="flat", with_paths=True, spoil=lambda projection: projection):
    """Every future cell pays 100, and on a path that times one factor per segment. It is made here, so that Spark
    sends the class itself to the executors, as it does with one from a notebook."""

    class Flat(hs.TriangleMethod):
        def project(self, segment):
            expected = np.full(segment.paid.shape, 100.0)
            segment.paid[:] = 0
            paths = expected * segment.rng.normal(1, 0.1, (segment.paths, 1, 1))
            return spoil(segment.projection(expected, paths if with_paths else None))

    return Flat(name)


KEYS = config(models="chain_ladder", segment_by="type", projection={"paths": 4000})


@pytest.mark.integration
def test_its_tables_follow_from_its_cells():
    keys = KEYS | {"valuation": {"discounting": {"rate": 0.1}, "calendar_risk": 0}}
    results = hs.reserve(keys, methods=[flat()], **ledger(600))
    # Five periods leave ten future cells: four in the next period, then three, two and one.
    assert figure(results, "flat", segment="type=T1") == 1000 and figure(results, "flat") == 3000
    # The three segments are independent.
    assert figure(results, "flat", column="sd") == pytest.approx(100 * np.sqrt(3), rel=0.04)
    own = "model == 'flat' and segment == 'all'"
    assert results["cash_flows"].query(own)["estimate"].tolist() == [1200, 900, 600, 300]
    assert results["reserve_by_period"].query(own).query("quantity == 'rbns'")["estimate"].tolist() == [
        0,
        300,
        600,
        900,
        1200,
    ]
    assert results["projected_triangles"].query(own)["value"].tolist() == [300] * 10
    discounted = (
        results["valuation"].query(f"{own} and quantity == 'rbns' and basis == 'gross_discounted'")["estimate"].item()
    )
    assert discounted == pytest.approx(np.array([1200, 900, 600, 300]) @ 1.1 ** -np.arange(0.5, 4))


@pytest.mark.integration
def test_it_cannot_change_the_triangles_of_the_others():
    keys = KEYS | {"projection": {"paths": 2}}
    alone = hs.reserve(keys, **ledger(600))
    assert_same(alone, hs.reserve(keys, methods=[flat()], **ledger(600)), ["triangles"])


@pytest.mark.integration
def test_without_paths_it_has_no_range_and_the_report_is_written():
    keys = config(models=[PLAIN], report=True)
    results = hs.reserve(keys, output="out", methods=[flat(with_paths=False)], **ledger(300))
    assert figure(results, "flat") == 1000 and np.isnan(figure(results, "flat", column="q95"))
    assert not results.failures and "flat" in Path("out/report.html").read_text()
    assert [model["name"] for model in yaml.safe_load(Path("out/pinned.yaml").read_text())["models"]] == ["plain"]


@pytest.mark.integration
def test_the_same_numbers_on_spark_in_a_reserve_and_a_backtest(spark):
    keys = KEYS | {"projection": {"paths": 10, "ibnr": False}}
    keys["backtest"] = {"dates": ["2015-12-31", "2016-12-31"], "horizon": 1}
    for job in (hs.reserve, hs.backtest):
        local, on_spark = (job(keys | {"engine": one}, methods=[flat()], **ledger(300)) for one in ("local", "spark"))
        assert_same(local, on_spark, [job.__name__])
    scores = on_spark["backtest"].query("segment == 'all' and quantity == 'rbns'").set_index("model")
    assert scores.loc["flat", "predicted"].tolist() == [900, 1200]
    assert scores.loc["flat", "actual"].tolist() == scores.loc["chain_ladder", "actual"].tolist()


class Misshapen(hs.TriangleMethod):
    def project(self, segment):
        return segment.projection(segment.paid[1:] if self.name == "short" else segment.paid)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ([Misshapen("short")], r"'short', segment 'all': `expected` has the shape \(4, 5\), and must have \(5, 5\)"),
        ([Misshapen("holes")], "is NaN or infinite in a future cell"),
        ([flat(spoil=lambda _: 7)], "`project` returned int"),
        ([flat("Chain_Ladder")], "Two models are named"),
        ([Misshapen], "takes instances"),
        (["auto"], "A preset's name goes under `models`"),
    ],
)
def test_its_faults_are_named(methods, message):
    with pytest.raises(hs.InputError, match=message):
        hs.reserve(config(models="chain_ladder"), methods=methods, **ledger(100))


@pytest.mark.integration
def test_a_preset_is_one_line_of_the_registry(monkeypatch):
    keys = config(models=["flat", PLAIN], report=True)
    with pytest.raises(hs.InputError, match=r"models\.0: 'flat' is not a preset"):
        hs.reserve(keys, **ledger(300))
    monkeypatch.setitem(registry.PRESETS, "flat", type(flat()))
    results = hs.reserve(keys, output="out", **ledger(300))
    assert pd.read_parquet("out/reserve")["model"].unique().tolist() == ["flat", "plain"] and not results.failures
    assert yaml.safe_load(Path("out/pinned.yaml").read_text())["models"][0] == {"name": "flat", "preset": "flat"}


@pytest.mark.parametrize("name", [name for name in hs.__all__ if inspect.isfunction(getattr(hs, name))])
def test_a_public_function_documents_each_argument_and_has_an_example(name):
    function = getattr(hs, name)
    parameters, example = function.__doc__.split("Parameters")[1].split("Examples")
    for argument in inspect.signature(function).parameters.values():
        assert argument.kind != argument.VAR_KEYWORD and argument.annotation is not argument.empty
        assert argument.name in parameters
    assert f"hs.{name}(" in example


@pytest.mark.integration
def test_the_examples_in_help_run(monkeypatch):
    """In the order in which they build on each other."""
    import doctest

    monkeypatch.setattr("hirem_spark.workflows.run.missing", lambda: "the test has no need of it")
    monkeypatch.setattr("hirem_spark.workflows.publishing._Publisher.to_mlflow", lambda _: None)
    keys = {"input": {"simulated": {"claims": 600}}, "evaluation_date": "2016-12-31", "projection": {"paths": 4}}
    Path("reserve.yaml").write_text(yaml.safe_dump(keys))
    hs.reserve(keys | {"report": False}, output="results")
    model = hs.HierarchicalModel
    documented = [hs.reserve, hs.records, hs.fit, hs.project, hs.backtest, hs.study, hs.simulate, hs.Results]
    documented += [hs.Results.plot, hs.TriangleMethod, model, model.fit, model.project, model.simulate, model.summary]
    names = {"np": np}
    for one in (*documented, model.save, model.load, model.plot):
        examples = doctest.DocTestParser().get_examples(one.__doc__)
        assert examples
        for example in examples:
            exec(example.source, names)
    assert figure(names["results"], "auto") > 0 and Path("model.json").exists()


def test_a_job_keeps_its_algebra_on_one_thread_and_gives_the_others_back():
    blas = ThreadpoolController().select(user_api="blas")
    seen = []

    def count_threads(projection=None):
        seen.append({library["num_threads"] for library in blas.info()})
        return projection

    with blas.limit(limits=2):
        hs.reserve(config(models="chain_ladder"), methods=[flat(spoil=count_threads)], **ledger(300))
        count_threads()
    assert seen == [{1}, {2}]
