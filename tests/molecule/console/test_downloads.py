from contextlib import ExitStack


def test_downloads_that_nobody_reads_hold_no_connection(platform, admin_client, settings):
    [file] = platform.client.post("/files", files={"files": bytes(20 * 1024**2)}).json()
    session = {"Cookie": f"sessionid={admin_client.cookies['sessionid'].value}"}
    path = f"/admin/delegations/file/{file['id']}/download/"

    with ExitStack() as unread:
        for _ in range(settings.DATABASES["default"]["OPTIONS"]["pool"]["max_size"] + 1):
            assert unread.enter_context(platform.client.stream("GET", path, headers=session)).status_code == 200
        assert platform.client.get("/workspaces").status_code == 200
