from pathlib import Path

from hirem_spark.config.loading import load_config


def test_a_folder_named_by_a_number_starts_from_the_configurations_folder(tmp_path):
    Path("conf").mkdir()
    Path("conf/a.yaml").write_text("{output: 2016, previous: 2016, input: {records: 2015}}")
    config = load_config("conf/a.yaml")
    assert config.output == config.previous == str(tmp_path / "conf/2016")
    assert config.input.records.path == str(tmp_path / "conf/2015")
