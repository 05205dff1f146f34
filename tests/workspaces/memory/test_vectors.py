import pytest
from django.db import connection, connections

from workspaces import memory
from workspaces.memory import maintenance
from workspaces.memory.stores import embedder
from workspaces.models import Embedding, VectorSpace


def recalled(workspace, text):
    return [row.content for row in memory.search(workspace.id, text)]


def check_constraints():
    """As the end of a transaction would; Postgres changes no index of a table with checks pending."""
    connection.cursor().execute("SET CONSTRAINTS ALL IMMEDIATE")


def test_meaning_and_words_are_fused_within_what_may_be_read(cast, endpoint):
    for text in ["the car is red", "an automobile", "green tea"]:
        memory.commit(cast.alice.id, text)
    memory.commit(cast.bob.id, "bob's automobile")
    assert recalled(cast.alice, "automobile") == ["an automobile", "the car is red"]
    memory.forget(cast.alice.id, memory.search(cast.alice.id, "beverage")[0].id)
    assert recalled(cast.alice, "beverage") == []


@pytest.mark.parametrize("fault", ["down", "unknown model"])
def test_a_memory_is_kept_while_the_endpoint_fails_and_embedded_later(workspace, endpoint, settings, fault):
    endpoint.down, settings.EMBEDDING_MODEL = (True, "topics") if fault == "down" else (False, "unknown")
    memory.commit(workspace.id, "the car is red")
    maintenance.maintain()
    assert (recalled(workspace, "car"), recalled(workspace, "automobile")) == (["the car is red"], [])
    endpoint.down, settings.EMBEDDING_MODEL = False, "topics"
    maintenance.maintain()
    assert recalled(workspace, "automobile") == ["the car is red"]


def test_an_endpoint_that_has_failed_is_not_waited_for_again_at_once(workspace, endpoint, monkeypatch):
    monkeypatch.setattr(embedder, "COOLDOWN_S", 600)
    endpoint.down = True
    memory.commit(workspace.id, "car")
    assert recalled(workspace, "car") == ["car"]
    assert len(endpoint.requests) == 1


def test_a_text_that_the_model_refuses_is_shortened_or_passed_over(workspace, endpoint):
    memory.seed({workspace.id: [(text, "LOCAL") for text in ("poison", "car " * 900, "tea")]})
    maintenance.maintain()
    asked = len(endpoint.requests)
    maintenance.maintain()
    assert len(endpoint.requests) == asked
    assert [recalled(workspace, text) for text in ("poison", "automobile", "beverage")] == [
        ["poison"],
        ["car " * 900],
        ["tea"],
    ]


@pytest.mark.parametrize(("model", "padding"), [("another", 1), ("topics", 4500)])
def test_another_model_or_size_has_everything_embedded_again(workspace, endpoint, settings, model, padding):
    check_constraints()
    memory.commit(workspace.id, "the car is red")
    settings.EMBEDDING_MODEL, endpoint.padding = model, padding
    assert (recalled(workspace, "automobile"), recalled(workspace, "red")) == ([], ["the car is red"])
    maintenance.maintain()
    assert recalled(workspace, "automobile") == ["the car is red"]
    assert list(VectorSpace.objects.values_list("model", "dimensions")) == [(model, 2 + padding)]


@pytest.mark.parametrize(
    ("handicap", "cause"),
    [
        ("SET LOCAL extension_control_path = '/nowhere'", "not available"),
        ("CREATE ROLE plain IN ROLE pg_read_all_data, pg_write_all_data; SET LOCAL ROLE plain", "permission denied"),
    ],
)
def test_words_are_searched_where_pgvector_cannot_be_had(workspace, endpoint, caplog, handicap, cause):
    connection.cursor().execute(f"DROP EXTENSION IF EXISTS vector CASCADE; {handicap}")
    memory.commit(workspace.id, "the car is red")
    maintenance.maintain()
    assert recalled(workspace, "cars") == ["the car is red"]
    assert cause in caplog.text
    assert endpoint.requests == []


@pytest.mark.parametrize("refusal", [400, 403, 500, 200])
def test_one_memory_that_is_refused_in_any_way_stops_no_other(workspace, endpoint, monkeypatch, refusal):
    monkeypatch.setattr("workspaces.memory.stores.embedder.COOLDOWN_S", 600)
    endpoint.refusal = refusal
    memory.commit(workspace.id, "poison")
    memory.seed({workspace.id: [("more poison", "LOCAL"), ("tea " * 900, "LOCAL"), ("the car is red", "LOCAL")]})
    maintenance.maintain()
    assert (recalled(workspace, "automobile")[0], recalled(workspace, "beverage")[0][:3]) == ("the car is red", "tea")


def test_no_connection_is_held_while_the_endpoint_works(transactional_db, workspace, endpoint):
    ours, held = connections["default"], []
    endpoint.model = lambda text: held.append(ours.connection is not None) or [1, 0]
    memory.commit(workspace.id, "now")
    memory.seed({workspace.id: [("later", "LOCAL")]})
    maintenance.maintain()
    memory.search(workspace.id, "anything")
    assert held == [False] * 3
    assert Embedding.objects.count() == 2


@pytest.fixture(scope="module")
def minilm():
    import onnxruntime
    from huggingface_hub import hf_hub_download
    from tokenizers import Tokenizer

    name = "Xenova/all-MiniLM-L6-v2"
    tokenizer = Tokenizer.from_file(hf_hub_download(name, "tokenizer.json")).compile()
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1  # more would spin against the other tests
    session = onnxruntime.InferenceSession(hf_hub_download(name, "onnx/model.onnx"), options)

    def model(text):
        tokens = tokenizer.encode(text, padding=None)
        inputs = {"input_ids": tokens.ids, "attention_mask": tokens.attention_mask, "token_type_ids": tokens.type_ids}
        states = session.run(None, {key: [list(value)] for key, value in inputs.items()})[0][0]
        return states.mean(axis=0).tolist()

    return model


@pytest.mark.slow
def test_a_real_model_finds_a_paraphrase_with_no_word_in_common(minilm, workspace, endpoint):
    endpoint.model = minilm
    paraphrases = {
        "Our physician recommends jogging daily.": "doctor says run every morning",
        "The automobile needs new tyres.": "car wheels worn out",
        "Invoices must be settled within thirty days.": "payment deadline for bills",
        "Maria cannot eat peanuts.": "who has a food allergy",
        "The database crashed overnight.": "Postgres outage yesterday evening",
    }
    for text in paraphrases:
        memory.commit(workspace.id, text)
    assert [recalled(workspace, question)[0] for question in paraphrases.values()] == list(paraphrases)
    endpoint.down = True
    assert [recalled(workspace, question) for question in paraphrases.values()] == [[]] * len(paraphrases)
