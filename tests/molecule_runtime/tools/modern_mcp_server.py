"""A server over stdio that speaks only revision 2026-07-28, which has no handshake and no ping."""

import json
import sys

REVISION = "2026-07-28"
calls = 0

for line in sys.stdin:
    request = json.loads(line)
    params, result = request.get("params", {}), {"resultType": "complete", "ttlMs": 0, "cacheScope": "private"}
    match request["method"], params.get("_meta", {}).get("io.modelcontextprotocol/protocolVersion") == REVISION:
        case "server/discover", True:
            answer = {"result": result | {"supportedVersions": [REVISION], "capabilities": {"tools": {}}}}
        case "tools/list", True:
            name, more = ("second", {}) if "cursor" in params else ("first", {"nextCursor": ""})
            answer = {"result": result | more | {"tools": [{"name": name, "inputSchema": {"type": "object"}}]}}
        case "tools/call", True:
            calls += 1
            answer = {"result": result | {"content": [{"type": "text", "text": f"call {calls}"}]}}
        case _:
            answer = {"error": {"code": -32602, "message": f"This server speaks only {REVISION}."}}
    sys.stdout.write(json.dumps({"jsonrpc": "2.0", "id": request["id"], **answer}) + "\n")
    sys.stdout.flush()
