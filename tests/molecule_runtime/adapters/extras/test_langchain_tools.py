from molecule_runtime.scripted import call
from tests.harness.folders import skill, turn, write

SOURCE = '''
    from langchain_core.tools import BaseTool, Tool, tool

    @tool
    def add(a: int, b: int = 1) -> int:
        """Add two numbers."""
        return a + b

    add.metadata = {"idempotent": True}

    @tool
    async def keyed() -> bool:
        """Say whether this call has a key."""
        return bool(current_call().idempotency_key)

    class Reverse(BaseTool):
        name: str = "reverse"
        description: str = "Reverse a text."

        def _run(self, text: str) -> str:
            return text[::-1]

    reverse = Reverse()
    shout = Tool(name="shout", description="Shout.", func=lambda text: text.upper())
'''


def test_langchain_tool_objects_in_scripts_are_tools(tmp_path):
    calls = [call("add", a=2), call("keyed"), call("reverse", text="ab"), call("shout", tool_input="ab"), call("add")]

    caller = turn(write(tmp_path, skill("chain", SOURCE)), calls)

    assert caller.contents[:4] == ["3", "true", "ba", "AB"]
    assert caller.results[4].status == "error"
    assert (caller.tools["add"].idempotent, caller.tools["add"].parameters["required"]) == (True, ["a"])
    arguments = [list(caller.tools[name].parameters["properties"]) for name in ("reverse", "shout")]
    assert arguments == [["text"], ["tool_input"]]
