"""An agent for the `command` runtime: asks the model once."""

import json
import os
import sys
from urllib.request import Request, urlopen

body = {"model": "scripted", "messages": [{"role": "user", "content": sys.stdin.read()}]}
headers = {"Authorization": f"Bearer {os.environ['OPENAI_API_KEY']}"}
request = Request(f"{os.environ['OPENAI_BASE_URL']}/chat/completions", json.dumps(body).encode(), headers)
print(json.load(urlopen(request))["choices"][0]["message"]["content"])
