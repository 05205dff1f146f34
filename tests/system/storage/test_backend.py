import random
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest
from django.core.files.base import ContentFile
from django.core.files.storage import default_storage as storage

from workspaces.infrastructure.storage import StorageError

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("s3")]

BYTES = random.Random(1).randbytes(30 * 1024**2)


def test_objects_are_stored_replaced_listed_and_deleted_by_many_threads(use_s3):
    use_s3()
    names = [*(f"versions/{number}.tar.gz" for number in range(16)), "ünï %41+"]
    with ThreadPoolExecutor(8) as threads:
        assert list(threads.map(lambda name: storage.save(name, ContentFile(name.encode())), names)) == names
    assert [storage.open(name).read().decode() for name in names] == names
    assert storage.save(names[0], ContentFile(b"")) == names[0]
    assert (storage.size(names[0]), storage.open(names[0]).read(), storage.exists(names[0])) == (0, b"", True)
    for _ in range(2):
        storage.delete(names[0])
    assert (sorted(storage.names()), storage.exists(names[0])) == (sorted(names[1:]), False)
    with pytest.raises(FileNotFoundError):
        storage.open(names[0])


def test_an_object_is_read_from_any_place_and_across_a_lost_connection(use_s3, seaweed):
    use_s3()
    storage.save("big", ContentFile(BYTES))
    with storage.open("big") as file:
        for start in (0, 50_000, 20_000_000, 7, len(BYTES) - 5, len(BYTES) + 5, 0):
            file.seek(start)
            assert file.read(100_000) == BYTES[start : start + 100_000]
        with seaweed.unreachable():
            pass
        assert file.read() == BYTES[100_000:]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"AWS_SECRET_ACCESS_KEY": "wrong"}, "SignatureDoesNotMatch"),
        ({"AWS_ACCESS_KEY_ID": "nobody"}, "InvalidAccessKeyId"),
        ({"AWS_ACCESS_KEY_ID": "", "AWS_SECRET_ACCESS_KEY": ""}, "Unable to locate credentials"),
        ({"MOLECULE_STORAGE_URL": "s3://absent"}, "NoSuchBucket"),
        ({"AWS_ENDPOINT_URL": "127.0.0.1"}, "AWS_ENDPOINT_URL"),
    ],
)
def test_a_wrong_setting_is_named_and_never_taken_for_a_missing_object(use_s3, changes, cause):
    use_s3(**changes)
    for call in (storage.check, lambda: storage.open("a"), lambda: storage.exists("a"), lambda: storage.delete("a")):
        with pytest.raises(PermissionError, match=cause):
            call()


def test_a_server_that_is_away_or_silent_is_a_passing_fault(use_s3, seaweed, api):
    use_s3(timeout=0.3)
    for outage in (seaweed.unreachable, seaweed.silent):
        with outage():
            with pytest.raises(StorageError, match="does not answer") as raised:
                storage.save("big", ContentFile(BYTES))
            assert not isinstance(raised.value, PermissionError)
            form = b'--b\r\nContent-Disposition: form-data; name="files"; filename="a"\r\n\r\na\r\n--b--\r\n'
            answer = api.send("POST", "/files", form, "multipart/form-data; boundary=b")
            assert (answer.status_code, answer.json()["error"]) == (503, "Storage is unavailable; try again shortly.")


def test_the_compose_service_needs_keys_to_start_and_to_answer(seaweed):
    assert httpx.get(f"{seaweed.url}/molecule", trust_env=False).status_code == 403
    keyless = seaweed.run("s3", {})
    assert (keyless.wait(), "Set AWS_ACCESS_KEY_ID" in keyless.log) == (1, True)
