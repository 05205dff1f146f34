import pytest

from molecule_runtime.kernel.ending import Mendable
from molecule_runtime.models import providers
from molecule_runtime.models.response.faults import Overflow, Passing, Rejected, fault

ENDPOINT = providers.endpoint("openai-chat:any", {"OPENAI_API_KEY": "a-dummy-key"})


def error(message, **more):
    return {"error": {"message": message, **more}}


def gemini_quota(quota):
    details = [{"violations": [{"quotaId": quota}]}]
    return [error("You exceeded your current quota, please check your plan and billing details.", details=details)]


@pytest.mark.parametrize(
    ("status", "body", "kind"),
    [
        (401, error("Incorrect API key provided."), Mendable),
        (400, [error("API key not valid. Please pass a valid API key.")], Mendable),
        (400, {"code": "invalid-argument", "error": "Incorrect API key provided: xa***."}, Mendable),
        (402, error("Insufficient Balance"), Mendable),
        (429, error("You exceeded your current quota.", code="insufficient_quota"), Mendable),
        (400, error("Your credit balance is too low to access the Anthropic API."), Mendable),
        (400, error("You have reached your specified API usage limits."), Mendable),
        (429, gemini_quota("GenerateRequestsPerDayPerProjectPerModel"), Mendable),
        (404, error("model: claude-1.0", type="not_found_error"), Mendable),
        (400, error("The model `old` has been decommissioned.", code="model_decommissioned"), Mendable),
        (400, error("old is not a valid model ID"), Mendable),
        (429, gemini_quota("GenerateRequestsPerMinutePerProjectPerModel"), Passing),
        (429, error("Rate limit reached on tokens per min: Limit 30000, Used 29000, Requested 2000."), Passing),
        (429, error("Rate limit reached. Upgrade at https://example.invalid/settings/billing"), Passing),
        (529, error("Overloaded", type="overloaded_error"), Passing),
        (200, error("Upstream gave up.", code=502), Passing),
        (502, "<html>Bad gateway</html>", Passing),
        (429, error("Request too large on tokens per min: Limit 30000, Requested 37313."), Overflow),
        (413, "<html>Request Entity Too Large</html>", Overflow),
        (400, error("Provider returned error", metadata={"raw": '{"error": "prompt is too long"}'}), Overflow),
        (400, error("The response was filtered.", code="content_filter"), Rejected),
        (400, error("Invalid tool call id in messages.2"), Rejected),
        (422, {"detail": [{"msg": "Extra inputs are not permitted"}]}, Rejected),
    ],
)
def test_an_error_is_sorted_by_what_can_be_done_about_it(status, body, kind):
    found = fault(ENDPOINT, status, body, {})

    assert isinstance(found, kind) if kind is Mendable else type(found) is kind
