"""The HTTP API of a running stack, of either version."""


class Api:
    def __init__(self, up):
        self.client = up.client

    def get(self, path):
        return self.request("GET", path)

    def post(self, path, **body):
        return self.request("POST", path, json=body)

    def put(self, path, **body):
        return self.request("PUT", path, json=body)

    def request(self, method, path, **options):
        response = self.client.request(method, path, **options)
        assert response.is_success, f"{method} {path}: {response.status_code} {response.text}"
        return response.json()

    def send(self, workspace, task, **fields):
        return self.post("/delegations", target_id=workspace, task=task, **fields)["id"]

    def completed(self, delegation):
        """Waits for the delegation, which must complete."""
        done = self.get(f"/delegations/{delegation}?wait=60")
        assert done["status"] == "completed", done
        return done
