"""URLs wherever a path goes, against an S3 mock on loopback."""

import json
import logging

import pandas as pd
import pytest
from pyarrow import fs

import gpu_bipolar as gb
from gpu_bipolar._common.locations import store_of
from tests.samples import TRIANGLES, assert_same_result, command

pytestmark = pytest.mark.slow

FRAME = pd.DataFrame(TRIANGLES).iloc[:, :2].set_axis(["source", "target"], axis=1)
EXPECTED = gb.cluster(FRAME)
SECRET = "dummy/secret+key"


@pytest.fixture(scope="module")
def endpoint():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


@pytest.fixture
def bucket(endpoint, monkeypatch, tmp_path):
    settings = {"ACCESS_KEY_ID": "dummy", "SECRET_ACCESS_KEY": "dummy", "REGION": "us-east-1"}
    settings |= {"ENDPOINT_URL": endpoint, "EC2_METADATA_DISABLED": "true"}
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.delenv("AWS_ENDPOINT_URL_S3", raising=False)
    monkeypatch.chdir(tmp_path)
    keys = {"access_key": "dummy", "secret_key": "dummy", "region": "us-east-1"}
    system = fs.S3FileSystem(**keys, endpoint_override=endpoint, allow_bucket_creation=True)
    system.create_dir("bucket")
    system.delete_dir_contents("bucket")
    with system.open_output_stream("bucket/edges.csv") as stream:
        stream.write(FRAME.to_csv(index=False).encode())
    yield system
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["result.csv", "result.parquet", "a folder/result.json"])
def test_input_result_and_checkpoint(bucket, name, caplog):
    gb.cluster("s3://bucket/edges.csv", checkpoint="s3://bucket/kept").save(f"s3://bucket/{name}")
    assert gb.load(f"s3://bucket/{name}").communities() == EXPECTED.communities()
    with caplog.at_level(logging.INFO, "gpu_bipolar"):
        again = gb.cluster("s3://bucket/edges.csv", checkpoint="s3://bucket/kept/")
    assert "resumed" in caplog.text
    assert_same_result(again, EXPECTED)


def test_a_parquet_folder(bucket):
    for number in range(2):
        FRAME[number::2].to_parquet(
            f"bucket/parts/{number}.parquet", filesystem=bucket, index=False
        )
    assert_same_result(gb.cluster("s3://bucket/parts"), EXPECTED)


def test_a_job_file_and_keys_that_stay_secret(bucket):
    with bucket.open_output_stream("bucket/job.toml") as stream:
        stream.write(b'graph = "edges.csv"\noutput = "out/r.json"\ncheckpoint = "kept"\n')
    url = f"s3://dummy:{SECRET}@bucket"
    done = command("run", f"{url}/job.toml", "--json")
    assert json.loads(done.stdout)["output"] == "s3://bucket/out/r.json"
    saved = bucket.open_input_stream("bucket/out/r.json").read().decode()
    assert "s3://bucket/edges.csv" in saved
    assert "secret" not in done.stdout + done.stderr + saved
    for fail in (gb.cluster, EXPECTED.save, lambda own: gb.cluster(FRAME, checkpoint=own)):
        with pytest.raises(gb.InputError, match=r"s3://missing/x\.csv") as refusal:
            fail(f"s3://dummy:{SECRET}@missing/x.csv")
        assert "secret" not in str(refusal.value)


def test_an_unknown_scheme_and_a_mangled_url_are_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for url, cause in [("nosuch://bucket/x.csv", "scheme nosuch"), ("s3:/bucket/x.csv", "slash")]:
        for fail in (gb.cluster, EXPECTED.save, lambda own: gb.cluster(FRAME, checkpoint=own)):
            with pytest.raises(gb.InputError, match=cause):
                fail(url)
    assert not list(tmp_path.iterdir())


def test_schemes_of_fsspec():
    EXPECTED.save("memory://results/result.json")
    assert_same_result(gb.load("memory://results/result.json"), EXPECTED)


@pytest.fixture(params=["s3", "memory", "file"])
def store(request, tmp_path_factory):
    if request.param == "s3":
        request.getfixturevalue("bucket")
        return "s3://bucket/out"
    return f"{request.param}://{tmp_path_factory.mktemp('store')}"


def test_a_write_that_fails_half_way_leaves_the_old_result(store, monkeypatch):
    def broken(source, target, _):
        target.write(source.read(20))
        raise OSError("the connection was lost")

    gb.cluster(FRAME[:2]).save(f"{store}/result.csv")
    EXPECTED.save(f"{store}/result.csv")
    monkeypatch.setattr("gpu_bipolar._common.atomic.shutil.copyfileobj", broken)
    with pytest.raises(OSError, match="connection was lost"):
        gb.cluster(FRAME[:2]).save(f"{store}/result.csv")
    assert gb.load(f"{store}/result.csv").communities() == EXPECTED.communities()
    assert store_of(store).names() == ["result.csv"]


@pytest.mark.parametrize(
    ("entry", "cause"),
    [("_delta_log", "Delta Lake"), (".hoodie", "Hudi"), ("_temporary", "has not finished")],
)
def test_a_folder_that_is_more_than_its_files_is_refused(tmp_path, entry, cause):
    FRAME.to_parquet(tmp_path / "part-0.parquet")
    (tmp_path / entry).mkdir()
    with pytest.raises(gb.InputError, match=cause):
        gb.cluster(tmp_path)


@pytest.mark.parametrize("prefix", ["simplecache::", "zip://edges.csv::"])
def test_a_chain_of_protocols_is_refused_without_its_keys(prefix, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for fail in (gb.cluster, EXPECTED.save, lambda url: gb.cluster(FRAME, checkpoint=url)):
        with pytest.raises(gb.InputError, match="chain") as refusal:
            fail(f"{prefix}memory://dummy:{SECRET}@bucket/x.csv?token=secret")
        assert "secret" not in str(refusal.value)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("error", [OSError, RuntimeError])
@pytest.mark.parametrize(
    ("method", "file"),
    [
        ("find", ""),
        ("info", ""),
        ("_open", ""),
        ("info", "part-0.parquet"),
        ("_open", "part-0.parquet"),
    ],
)
def test_a_store_that_is_busy_once_is_asked_again(method, file, error, monkeypatch, tmp_path):
    from fsspec.implementations.memory import MemoryFileSystem

    FRAME.to_parquet(f"memory://{tmp_path}/part-0.parquet", index=False)
    original = getattr(MemoryFileSystem, method)

    def busy(*_, **__):
        monkeypatch.setattr(MemoryFileSystem, method, original)
        raise error("slow down")

    monkeypatch.setattr(MemoryFileSystem, method, busy)
    assert_same_result(gb.cluster(f"memory://{tmp_path}/{file}"), EXPECTED)
    assert getattr(MemoryFileSystem, method) is original
