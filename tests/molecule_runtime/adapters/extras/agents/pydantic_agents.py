import asyncio
from pathlib import Path

from booking import Account, Booking, Seat
from effects import effect
from pydantic_ai import Agent, ApprovalRequired, FunctionToolset, ModelRetry, RunContext, Tool
from pydantic_ai.capabilities import ProcessEventStream


def note(text: str) -> str:
    """Write a note."""
    return effect(text)


def pay(amount: int) -> str:
    """Pay."""
    return effect(f"paid {amount}")


own = Agent("openai:scripted", system_prompt="Be brief.", toolsets=[FunctionToolset([note])])
paying = Agent(tools=[note, Tool(pay, requires_approval=True)])
banking = Agent(deps_type=Account)
booking = Agent(deps_type=Booking, output_type=Seat)
careful = Agent(tools=[note])


@booking.instructions
def state(ctx: RunContext[Booking]) -> str:
    return str(ctx.deps)


@booking.tool
async def book(ctx: RunContext[Booking], row: int) -> Seat:
    effect(f"row {row}")
    ctx.deps.seats.append(Seat(row=row))
    return ctx.deps.seats[-1]


@careful.tool(name="pay")
def pay_carefully(ctx: RunContext, amount: int) -> str:
    if amount < 1:
        effect("refused")
        raise ModelRetry("Pay at least 1.")
    if amount > 10 and not ctx.tool_call_approved:
        raise ApprovalRequired
    return pay(amount)


@careful.output_validator
def polite(output: str) -> str:
    if not output.endswith("Thanks."):
        raise ModelRetry("Say thanks.")
    return output


async def follow(ctx, events):
    async for _ in events:
        pass


def delegating(tools):
    boss, assistant = Agent("openai-chat:boss"), Agent(tools=tools, capabilities=[ProcessEventStream(follow)])

    @boss.tool
    async def helper(ctx: RunContext, input: str) -> str:
        return str((await assistant.run(input, usage=ctx.usage)).output)

    return boss


def scribble(text: str) -> str:
    """Add to a file, and read it."""
    with Path("pad.txt").open("a") as pad:
        pad.write(text)
    return Path("pad.txt").read_text()


scribbling = Agent(tools=[scribble])
poet, critic = Agent(instructions="poet", tools=[note]), Agent(instructions="critic", tools=[note])


async def side_by_side(task):
    return " ".join(result.output for result in await asyncio.gather(poet.run(task), critic.run(task)))
