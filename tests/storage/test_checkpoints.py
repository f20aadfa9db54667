import gzip

from hirem_spark.storage.checkpoints import Checkpoints


def test_a_group_that_an_earlier_format_stored_is_worked_out_again(tmp_path):
    checkpoints = Checkpoints(tmp_path, "backtest", "stamp")
    checkpoints.save("new", {"tables": 2})
    (checkpoints.folder / "old.json.gz").write_bytes(gzip.compress(b'{"tables": 1}'))
    assert checkpoints.load("new") == {"tables": 2} and checkpoints.load("old") is None
