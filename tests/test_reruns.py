"""What a study that has run before reads, writes and says when it runs again."""

import shutil

import pytest
import small_heads

import hpcfield
from hpcfield.api import reporting
from hpcfield.engine import worker
from hpcfield.options import inputs
from hpcfield.study.study import Study

pytestmark = pytest.mark.filterwarnings("ignore::hpcfield.ResultWarning")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reruns")
    small_heads.write_inputs(folder, 1)
    path = small_heads.write_study(folder, "results", small_heads.names(1))
    hpcfield.run(path)
    return path


@pytest.fixture
def files_read(monkeypatch):
    inputs._cached_checksum.cache_clear()
    digest = inputs.file_digest
    suffixes = set()
    monkeypatch.setattr(inputs, "file_digest", lambda p: suffixes.add(p.suffix) or digest(p))
    return suffixes


def test_a_run_with_nothing_to_do_reads_no_head_and_keeps_the_report(study, files_read):
    report = study.parent / "results/report.html"
    before = report.stat()
    with pytest.warns(hpcfield.ResultWarning, match="from exact values"):
        assert hpcfield.run(study).complete
    assert files_read == {".ccd", ".csv"}
    assert report.stat().st_mtime_ns == before.st_mtime_ns


def test_the_report_is_written_again_after_any_change(study, monkeypatch):
    drawn = []
    monkeypatch.setattr(reporting, "page", lambda *_: drawn.append(True) or b"")
    summary = study.parent / "results/summary.csv"
    before = summary.read_text()
    summary.unlink()
    hpcfield.run(study)
    assert summary.read_text() == before
    study.write_text(study.read_text().replace("[search]", "[search]\nwanted_v_per_m = 50"))
    hpcfield.run(study)
    assert summary.read_text() != before
    hpcfield.run(study)
    assert len(drawn) == 2


def test_a_second_study_in_the_same_folder_is_warned_of_the_first(study):
    second = shutil.copy(study, study.with_name("second.toml"))
    with pytest.warns(hpcfield.ResultWarning, match="results of results.toml.*its own `out`"):
        hpcfield.plan(second)


def test_the_factor_of_a_head_that_is_begun_is_named_without_reading_it(tmp_path, files_read):
    small_heads.write_inputs(tmp_path, 1)
    path = small_heads.write_study(tmp_path, "results", small_heads.names(1))
    path.write_text(path.read_text().replace("[search]", '[search]\nsolver = "lu"'))
    ((job, *_),) = Study(path).cohort.values()
    (factor,) = job.prerequisites()
    assert ".msh" in files_read
    worker.open_store(job)
    inputs._cached_checksum.cache_clear()
    files_read.clear()
    assert job.prerequisites() == [factor]
    assert not files_read
