import asyncio
import sys
from pathlib import Path

from agents import Agent, GuardrailFunctionOutput, RunContextWrapper, Runner, ShellTool, function_tool, input_guardrail
from agents.mcp import MCPServerStdio
from booking import Account, Booking, Seat
from effects import effect


@function_tool
def note(text: str) -> str:
    """Write a note."""
    return effect(text)


async def is_much(context, arguments, call_id):
    return arguments["amount"] > 10


@function_tool(needs_approval=is_much)
def pay(amount: int) -> str:
    """Pay."""
    return effect(f"paid {amount}")


@function_tool
async def book(ctx: RunContextWrapper[Booking], row: int) -> Seat:
    effect(f"row {row}")
    ctx.context.seats.append(Seat(row=row))
    return ctx.context.seats[-1]


@input_guardrail(run_in_parallel=False)
async def on_topic(ctx, agent, text):
    verdict = (await Runner.run(Agent("judge", model="judge"), text)).final_output
    return GuardrailFunctionOutput(verdict, tripwire_triggered=verdict != "On topic.")


own = Agent("keeper", model="scripted", instructions="Be brief.", tools=[note])
paying = Agent("payer", tools=[note, pay])
banking = Agent[Account]("banker")
booking = Agent("booker", instructions=lambda ctx, _: str(ctx.context), tools=[book], output_type=Seat)
guarded = Agent("guarded", input_guardrails=[on_topic])
server = MCPServerStdio(
    {"command": sys.executable, "args": [str(Path(__file__).with_name("clock_server.py"))]},
    client_session_timeout_seconds=60,
)
served = Agent("served", mcp_servers=[server])


def delegating(tools):
    helper = Agent("helper", tools=tools).as_tool("helper", "Helps.", on_stream=lambda event: None)
    return Agent("boss", model="boss", tools=[helper])


@function_tool
def scribble(text: str) -> str:
    """Add to a file, and read it."""
    with Path("pad.txt").open("a") as pad:
        pad.write(text)
    return Path("pad.txt").read_text()


scribbling = Agent("scribbler", tools=[scribble])
poet, critic = (Agent(name, instructions=name, tools=[note]) for name in ("poet", "critic"))
desk = Agent("desk", handoffs=[booking])
shell = Agent("shell", tools=[ShellTool(executor=effect)])


async def side_by_side(task):
    results = await asyncio.gather(Runner.run(poet, task), Runner.run(critic, task))
    return " ".join(result.final_output for result in results)
