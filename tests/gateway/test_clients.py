"""Real clients at their default settings, over HTTP and HTTPS."""

import shutil

import pytest

from gateway.serving import Bucket, Process
from helpers import MIB, destroy, keys, noise, places, python, read_tree, text, write_tree
from programs import program
from servers import KEY, LOOPBACK, SECRET

TREE = {"large": noise(16 * MIB + 1), "d/a b+é": text(30_000), "d/e/empty": b""}


@pytest.fixture(params=["http", "https"])
def gateway(request, store, tls):
    with Process(store.directory, tls if request.param == "https" else None) as process:
        yield process


@pytest.fixture
def tool(tool, tmp_path):
    """Its directory has the tree `in`."""
    write_tree(tmp_path / "in", TREE)
    return tool


def test_boto3(gateway, store, tmp_path):
    (bucket := Bucket(client := gateway.client(tries=None))).create_bucket()
    for name, data in TREE.items():
        client.upload_file(write_tree(tmp_path, {"in": data}) / "in", "bucket", name)
        client.copy({"Bucket": "bucket", "Key": name}, "bucket", "copy")
        client.download_file("bucket", "copy", tmp_path / "out")
        assert (tmp_path / "out").read_bytes() == store.get(f"bucket/{name}") == data
    versions = bucket.list_object_versions()["Versions"]
    objects = [{"Key": each["Key"], "VersionId": each["VersionId"]} for each in versions]
    bucket.delete_objects(Delete={"Objects": objects})
    bucket.delete_bucket()
    assert keys(store) == []


def test_the_aws_cli(gateway, tool, store, tmp_path):
    aws = f"aws --endpoint-url {gateway.url}" + f" --ca-bundle {gateway.cert}" * bool(gateway.cert)
    tool(f"{aws} s3 mb s3://bucket")
    tool(f"{aws} s3 sync in s3://bucket/first")
    tool(f"{aws} s3 mv --recursive s3://bucket/first s3://bucket/second")
    assert tool(f"{aws} s3 sync in s3://bucket/second") == ""
    tool(f"{aws} s3 sync s3://bucket/second out")
    tool(f"{aws} s3 rb --force s3://bucket")
    assert read_tree(tmp_path / "out") == TREE and keys(store) == []


def test_s3cmd(gateway, tool, store, tmp_path):
    host = f"{LOOPBACK}:{gateway.port}"
    settings = {"access_key": KEY, "secret_key": SECRET, "host_base": host, "host_bucket": host}
    settings |= {"ca_certs_file": gateway.cert} if gateway.cert else {"use_https": False}
    lines = (f"{name} = {value}\n" for name, value in settings.items())
    (tmp_path / ".s3cfg").write_text("[default]\n" + "".join(lines))
    tool("s3cmd mb s3://bucket")
    tool("s3cmd sync in/ s3://bucket/first/")
    tool("s3cmd mv --recursive s3://bucket/first/ s3://bucket/second/")
    tool("s3cmd sync s3://bucket/second/ out/")
    assert "MD5 sum" in tool("s3cmd info s3://bucket/second/large")
    tool("s3cmd del --recursive --force s3://bucket")
    tool("s3cmd rb s3://bucket")
    assert read_tree(tmp_path / "out") == TREE and keys(store) == []


def test_rclone(gateway, tool, store, tmp_path):
    settings = {"type": "s3", "provider": "Other", "endpoint": gateway.url}
    settings |= {"access_key_id": KEY, "secret_access_key": SECRET}
    lines = (f"{name} = {value}\n" for name, value in settings.items())
    (tmp_path / ".rclone.conf").write_text("[s]\n" + "".join(lines))
    rclone = program("rclone") + f" --ca-cert {gateway.cert}" * bool(gateway.cert)
    tool(f"{rclone} sync in s:bucket/first")
    tool(f"{rclone} copyto --s3-upload-cutoff 1M in/large s:bucket/first/large --ignore-times")
    tool(f"{rclone} move s:bucket/first s:bucket/second")
    tool(f"{rclone} check in s:bucket/second")
    tool(f"{rclone} sync s:bucket/second out")
    tool(f"{rclone} purge s:bucket")
    assert read_tree(tmp_path / "out") == TREE and keys(store) == []


def test_s3fs(gateway, store, tmp_path):
    write_tree(tmp_path / "in", TREE)
    program = """if True:
        import sys, s3fs
        key, secret, url, cert = sys.argv[1:]
        options = {"verify": cert} if cert else {}
        s3 = s3fs.S3FileSystem(key=key, secret=secret, endpoint_url=url, client_kwargs=options)
        s3.mkdir("bucket")
        s3.put("in", "bucket/first", recursive=True)
        s3.cp("bucket/first", "bucket/second", recursive=True)
        s3.get("bucket/second", "out", recursive=True)
        with s3.open("bucket/second/large", "ab") as file:
            file.write(b"appended")
        print(s3.cat_file("bucket/second/large", start=-8).decode())
        s3.rm("bucket", recursive=True)
    """
    assert (
        python(program, KEY, SECRET, gateway.url, gateway.cert or "", cwd=tmp_path) == "appended\n"
    )
    assert read_tree(tmp_path / "out") == TREE and keys(store) == []


@pytest.mark.skipif(not shutil.which("restic"), reason="restic is not installed")
def test_a_restic_backup_survives_two_targets(gateway, tool, store, tmp_path):
    restic = f"restic --no-cache -r s3:{gateway.url}/bucket/repository"
    restic += f" --cacert {gateway.cert}" * bool(gateway.cert)
    for line in ("init", "backup in"):
        tool(f"{restic} {line}", RESTIC_PASSWORD="dummy")
    destroy(*places(store)[1:3])
    assert "no errors were found" in tool(f"{restic} check --read-data", RESTIC_PASSWORD="dummy")
    tool(f"{restic} restore latest --target out", RESTIC_PASSWORD="dummy")
    assert read_tree(tmp_path / "out/in") == TREE
