"""The protocols of Gemini, Bedrock and Mistral for the scripted server, written from the types of their SDKs."""

import base64
import json
import re
import struct
import zlib
from dataclasses import replace

from molecule_runtime.kernel.transcript import Call
from molecule_runtime.scripted import Asked, Fault, Message, chat_completions
from molecule_runtime.scripted.asked import Refused
from molecule_runtime.scripted.script import event
from molecule_runtime.scripted.server import _answer

SIGNATURE = base64.b64encode(b"signed").decode()


def serve_them(server):
    """Returns the secrets that point Gemini, Bedrock and Mistral at this server."""
    scripted = server._handle

    async def handle(connection, path, headers, data):
        found = re.search(r"/models?/([^/:]+)[/:](\w*[gG]enerateContent|converse(?:-stream)?)$", path)
        if not found and "mistral" not in headers.get("user-agent", ""):
            return await scripted(connection, path, headers, data)
        wire = Mistral if not found else Bedrock if "converse" in found[2] else Gemini
        try:
            if server.key not in headers.get("x-goog-api-key", headers.get("authorization", "")):
                raise Refused("The key is not valid.", 401 if wire is Mistral else 403)
            asked = wire.read(found and found[1], json.loads(data))
            server.requests.append(asked)
            say, fault = server._look_up(asked)
        except Refused as refused:
            server.refusals.append(str(refused))
            fault = Fault(refused.status, str(refused))
        if fault:
            return await connection.respond(fault.status, *wire.error(fault))
        if say.gate:
            await say.gate.wait()
        return await wire.send(connection, _answer(asked, say, len(data) // 4), not found or "stream" in found[2])

    server._handle = handle
    return {
        **dict.fromkeys(
            ("GOOGLE_API_KEY", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "MISTRAL_API_KEY"), server.key
        ),
        **dict.fromkeys(("GOOGLE_GEMINI_BASE_URL", "AWS_ENDPOINT_URL_BEDROCK_RUNTIME", "MISTRAL_BASE_URL"), server.url),
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
    }


class Gemini:
    @staticmethod
    def read(model, body):
        messages = []
        for content in body["contents"]:
            parts = content["parts"]
            calls = [part for part in parts if "functionCall" in part]
            if calls and not calls[0].get("thoughtSignature"):
                raise Refused("Function call is missing a thought_signature.")
            results = [json.dumps(part["functionResponse"]["response"]) for part in parts if "functionResponse" in part]
            messages += [Message("tool", result) for result in results]
            text = "".join(part.get("text", "") for part in parts if not part.get("thought"))
            if content["role"] == "model":
                made = [Call(id="", name=part["functionCall"]["name"]) for part in calls]
                messages.append(
                    Message("assistant", text, made, thinking=calls[0]["thoughtSignature"] if calls else "")
                )
            elif text:
                messages.append(Message("user", text))
        tools = [each["name"] for tool in body.get("tools", []) for each in tool["functionDeclarations"]]
        return Asked("gemini", model, json.dumps(body.get("systemInstruction")), messages, tools, body)

    @staticmethod
    def error(fault):
        return [{"error": {"code": fault.status, "message": fault.message, "status": "UNKNOWN"}}]

    @staticmethod
    async def send(connection, answer, streamed):
        parts = [{"text": answer.say.text}] if answer.say.text else []
        parts += [
            {"functionCall": {"name": c.name, "args": c.parsed}, "thoughtSignature": SIGNATURE} for c in answer.calls
        ]
        usage = {
            "promptTokenCount": answer.input_tokens,
            "candidatesTokenCount": answer.output_tokens - answer.thinking_tokens,
            "thoughtsTokenCount": answer.thinking_tokens,
            "totalTokenCount": answer.input_tokens + answer.output_tokens,
        }
        candidate = {"content": {"role": "model", "parts": parts}, "finishReason": answer.say.stop or "STOP"}
        body = {"candidates": [candidate], "usageMetadata": usage, "modelVersion": answer.asked.model}
        connection.start(200, "text/event-stream" if streamed else "application/json")
        await connection.send(event(body) if streamed else json.dumps(body))
        await connection.send("")


class Mistral:
    """Chat completions, but with each call in one piece, short ids, and thinking as a part of the content."""

    @staticmethod
    def read(_, body):
        asked = chat_completions.read(body)
        asked.check()
        if any(not re.fullmatch(r"[a-zA-Z0-9]{9}", call.id) for message in asked.messages for call in message.calls):
            raise Refused("Tool call id must be a-z, A-Z, 0-9, with a length of 9.")
        return asked

    @staticmethod
    def error(fault):
        return [{"object": "error", "message": fault.message}]

    @staticmethod
    async def send(connection, answer, _):
        body = chat_completions.response_body(
            replace(answer, calls=[c.model_copy(update={"id": c.id[-9:]}) for c in answer.calls])
        )
        [choice] = body["choices"]
        choice["delta"] = delta = choice.pop("message")
        if thinking := delta.pop("reasoning_content", ""):
            thought = {"type": "thinking", "thinking": [{"type": "text", "text": thinking}]}
            delta["content"] = [thought, *[{"type": "text", "text": delta["content"]}] * bool(delta["content"])]
        connection.start(200, "text/event-stream")
        await connection.send(event(body) + "data: [DONE]\n\n")
        await connection.send("")


class Bedrock:
    @staticmethod
    def read(model, body):
        messages = []
        for message in body["messages"]:
            blocks = message["content"]
            results = [block["toolResult"] for block in blocks if "toolResult" in block]
            messages += [Message("tool", json.dumps(r["content"]), call_id=r["toolUseId"]) for r in results]
            calls = [Call(id=b["toolUse"]["toolUseId"], name=b["toolUse"]["name"]) for b in blocks if "toolUse" in b]
            thoughts = [b["reasoningContent"]["reasoningText"]["signature"] for b in blocks if "reasoningContent" in b]
            if (text := "".join(block.get("text", "") for block in blocks)) or calls:
                messages.append(Message(message["role"], text, calls, thinking="".join(thoughts)))
        tools = [tool["toolSpec"]["name"] for tool in body.get("toolConfig", {}).get("tools", []) if "toolSpec" in tool]
        asked = Asked("bedrock", model, json.dumps(body.get("system")), messages, tools, body)
        asked.check()
        return asked

    @staticmethod
    def error(fault):
        kinds = {400: "ValidationException", 403: "AccessDeniedException"}
        return {"message": fault.message}, {"x-amzn-errortype": kinds.get(fault.status, "ServiceUnavailableException")}

    @staticmethod
    async def send(connection, answer, streamed):
        say = answer.say
        stop = {"stopReason": say.stop or ("tool_use" if answer.calls else "end_turn")}
        usage = {"inputTokens": answer.input_tokens, "outputTokens": answer.output_tokens}
        about = {"usage": usage | {"totalTokens": sum(usage.values())}, "metrics": {"latencyMs": 1}}
        uses = [{"toolUseId": call.id, "name": call.name, "input": call.parsed} for call in answer.calls]
        if not streamed:
            content = [{"text": say.text}] * bool(say.text) + [{"toolUse": use} for use in uses]
            return await connection.respond(
                200, {"output": {"message": {"role": "assistant", "content": content}}, **stop, **about}
            )
        thought = [
            ("Delta", {"reasoningContent": {"text": say.thinking}}),
            ("Delta", {"reasoningContent": {"signature": SIGNATURE}}),
        ]
        blocks = [thought] * bool(say.thinking) + [[("Delta", {"text": say.text})]] * bool(say.text)
        for use in uses:
            arguments = json.dumps(use.pop("input"))
            blocks.append([("Start", {"toolUse": use}), ("Delta", {"toolUse": {"input": arguments}})])
        events = [("messageStart", {"role": "assistant"})]
        for index, block in enumerate(blocks):
            at = {"contentBlockIndex": index}
            events += [(f"contentBlock{kind}", at | {kind.lower(): value}) for kind, value in block]
            events.append(("contentBlockStop", at))
        data = b"".join(_frame(*each) for each in [*events, ("messageStop", stop), ("metadata", about)])
        connection.start(200, "application/vnd.amazon.eventstream")
        connection.writer.write(b"%x\r\n%b\r\n" % (len(data), data))
        return await connection.send("")


def _frame(kind, body):
    """One message of AWS's binary event stream."""
    fields = {":event-type": kind, ":message-type": "event", ":content-type": "application/json"}
    head = b"".join(
        struct.pack(f">B{len(k)}sBH{len(v)}s", len(k), k.encode(), 7, len(v), v.encode()) for k, v in fields.items()
    )
    payload = json.dumps(body).encode()
    prelude = struct.pack(">II", len(head) + len(payload) + 16, len(head))
    message = prelude + struct.pack(">I", zlib.crc32(prelude)) + head + payload
    return message + struct.pack(">I", zlib.crc32(message))
