import zipfile

import pytest

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("s3")]

# It counts the messages of its conversation in a file.
AGENT = {"name": "counter", "runtime": "command"}
AGENT["runtime_config"] = {"command": "sh", "args": ["-c", "printf x >> tally; cat tally"]}


@pytest.mark.timeout(400)
def test_files_move_from_the_data_folder_to_s3_and_back_by_backup_and_restore(shell, seaweed):
    first, second, third = (shell.home / name for name in ("first", "second", "third"))
    s3 = seaweed.env()

    def succeed(*arguments, **env):
        done = shell.run(*arguments, **env)
        assert done.returncode == 0, done.stderr

    def count(up):
        body = {"target_id": target, "task": "Count", "context_id": "one"}
        url = f"/delegations/{up.client.post('/delegations', json=body).json()['id']}"
        result = up.client.get(url, params={"wait": 60}).json()["result"]
        assert up.client.get(f"{url}/workdir/tally").text == result
        assert up.client.get(f"/files/{file['id']}").content == b"attached"
        return result

    up = shell.up(first)
    target = up.client.post("/workspaces", json=AGENT).raise_for_status().json()["id"]
    [file] = up.client.post("/files", files={"files": b"attached"}).json()
    assert count(up) == "x"
    succeed("backup", "folder.zip", "--data-dir", first)
    up.kill_everything()

    succeed("restore", "folder.zip", "--data-dir", second, **s3)
    for command in ("up", "backup"):
        assert "set MOLECULE_STORAGE_URL" in shell.run(command, "--data-dir", second).stderr
    up = shell.up(second, "--workers", 0, **s3)
    # Those who join a stack use its storage, whatever their shell says.
    other = {"MOLECULE_STORAGE_URL": "s3://other", "AWS_ENDPOINT_URL_S3": "http://127.0.0.1:9"}
    other = seaweed.env(**other, AWS_SECRET_ACCESS_KEY="other")
    worker = shell.start("worker", "--data-dir", second, **other)
    assert count(up) == "xx"
    assert list(up.folder.files.iterdir()) == []
    succeed("backup", "s3.zip", "--data-dir", second, **other)
    worker.close()
    up.kill_everything()

    succeed("restore", "s3.zip", "--data-dir", third)
    assert count(shell.up(third)) == "xxx"
    with zipfile.ZipFile(shell.home / "s3.zip") as zipped:
        assert not any(s3["AWS_SECRET_ACCESS_KEY"].encode() in zipped.read(name) for name in zipped.namelist())


def test_a_stack_does_not_start_on_storage_that_it_cannot_use(shell, seaweed):
    for changes, cause in [
        ({"MOLECULE_STORAGE_URL": "s3://key:hush@bucket"}, "must be s3://bucket or s3://bucket/prefix"),
        ({"AWS_SECRET_ACCESS_KEY": "hush"}, "refuses the platform: SignatureDoesNotMatch"),
    ]:
        done = shell.run("up", "--port", 0, **seaweed.env(**changes))
        assert (done.returncode, cause in done.stderr, "hush" in done.stderr) == (1, True, False)
