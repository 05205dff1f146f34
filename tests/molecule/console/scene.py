"""A platform on a bad night, made with the domain functions and no process, so that it holds still."""

import io
from datetime import timedelta
from types import SimpleNamespace

from django.contrib.admin.models import CHANGE, LogEntry
from django.contrib.auth.models import User
from django.db.models.functions import Now

from delegations import ledger
from delegations.features import approvals
from delegations.features.approvals import questions
from delegations.features.files import store
from delegations.features.webhooks import outbox
from delegations.ledger import status as delegation_status
from delegations.ledger.turns.endings import end_turn
from delegations.ledger.turns.lease import Lease
from delegations.models import Budget, Delegation, PeriodicJob, Price, Status, StoreItem, Worker
from molecule.console import display
from molecule.console.admin import site
from molecule_runtime.kernel import Ending, Reason, transcript
from scheduler import schedules
from scheduler.models import Schedule
from tests.harness.cast import create_workspace
from workspaces import memory
from workspaces.agents import tokens
from workspaces.models import Workspace
from workspaces.setup import secrets
from workspaces.state import status


class Playing:
    """One turn, played by hand."""

    def __init__(self, workspace):
        self.lease = Lease.claim(workspace.id, "worker-1")
        self.delegation, self.head = self.lease.delegation, self.lease.delegation.head

    def add(self, entry):
        self.head = self.head.model_copy(update={"entries": self.head.entries + 1, "steps": self.head.steps + 1})
        self.lease.save(entry, self.head)

    def say(self, text="", *calls):
        usage = transcript.Usage(input_tokens=1200 + 310 * self.head.steps, output_tokens=84)
        self.add(transcript.Reply(text=text, calls=list(calls), model="openai:gpt-5", usage=usage, seconds=0.004))

    def use(self, tool, arguments, result=None, status="ok"):
        call = transcript.Call(id=f"call-{self.head.entries}", name=tool, arguments=arguments)
        self.say("", call)
        self.add(transcript.Started(id=call.id, name=tool))
        if result is not None:
            self.add(transcript.Result(id=call.id, name=tool, content=result, status=status, seconds=0.003))

    def end(self, reason, **ending):
        end_turn(self.delegation.id, self.lease.number, Ending(reason=reason, **ending))


def start(workspace, task, **options):
    ledger.submit(workspace.id, task, **options)
    return Playing(workspace)


def make_stuck(workspace, task="work", reason="no heartbeat for 10m4s"):
    delegation = ledger.submit(workspace.id, task)[0]
    delegation_status.move(delegation.id, Status.IN_PROGRESS, "started")
    return delegation_status.move(delegation.id, Status.STUCK, reason)


def tick():
    PeriodicJob.record("recovery", recovered=0, errors=0)
    PeriodicJob.record("schedules", fired=1, errors=0)
    PeriodicJob.record("sweep", deadline_failures=0, stuck_marked=1, errors=0)


def bad_night(x=""):
    """Something of every kind. `x` is added to every text that a person or an agent could have written."""
    lead = create_workspace(f"Editor{x}", role=f"Plans the weekly report and hands out the work{x}")
    researcher = create_workspace(f"Researcher{x}", lead, role=f"Finds and checks sources{x}", max_concurrent_tasks=3)
    crawler = create_workspace(f"Crawler{x}", researcher, role="Fetches pages")
    billing = create_workspace(f"Billing{x}", lead, role="Issues invoices and refunds", budget_limit=5000)
    create_workspace(f"Translator{x}", lead, role="Translates reports", runtime="builtin", model="anthropic:sonnet")
    remote = create_workspace(f"Warehouse{x}", role="Runs beside the stock database", external=True)
    Worker.objects.get_or_create(name="worker-1", defaults={"runtimes": ["builtin", "echo"], "slots": 16})
    Price.objects.get_or_create(model="openai:gpt-5", defaults={"input_per_million": 1.25, "output_per_million": 10})
    Budget.objects.create(workspace=researcher, period="day", max_tokens=50_000)
    secrets.store(researcher.id, {"SEARCH_API_KEY": "hunter2-hunter2"})
    memory.commit(researcher.id, f"The editor wants primary sources only.{x}", pin=True)
    item = {"namespace": f"{x}\x1f", "key": f"tone{x}", "value": f'{{"tone": "dry{x}"}}', "dimensions": 0, "size": 1}
    StoreItem.objects.create(workspace=researcher, origin=researcher.id, **item)
    tokens.issue(remote.id)
    tick()

    report = start(lead, f"Write this week's market report{x}")
    report.use("delegate_task", '{"workspace": "Researcher", "task": "Compare battery prices"}')
    report.lease.record("DELEGATION_OUTPUT", text=f"While the figures come in, here is the outline{x}")
    task = f"Compare battery cell prices across the three largest makers{x}"
    first = start(researcher, task, parent_id=report.delegation.id, source_id=lead.id)
    first.use("search", f'{{"query": "LFP cell price per kWh{x}"}}', f'{{"hits": 12, "best": "Q3 filing{x}"}}')
    first.use("fetch", '{"url": "https://example.com/q3.pdf"}', f"HTTP 503{x}", status="error")
    first.add(transcript.Nudge(text=f"You have made the same call three times; try something else.{x}"))
    first.lease.record("DELEGATION_NOTE", "back_off", seconds=2.0, why=f"rate limited{x}")
    first.end(Reason.LEASE_LOST, detail=f"its worker stopped renewing the lease{x}")
    second = Playing(researcher)
    second.use("run_code", '{"code": "print(mean([61, 58, 66]))"}', "61.67")
    answer = f"Prices run from $58 to $66 a kWh, with a mean of $61.67: down 9% on last quarter.{x}"
    second.say(answer)
    file = store.stage(f"prices{x}.csv".replace("/", ""), io.BytesIO(b"maker,price\n"), "text/csv")
    store.attach_artifact(second.delegation.id, file, str(file.id))
    second.end(Reason.OK, result=answer)
    outbox.enqueue("http://127.0.0.1:9/hooks/secret-path", "delegation.completed", {"result": answer})

    refund = start(billing, f"Refund order 4417{x}")
    approval = approvals.request(
        billing.id,
        f"Refund $1,280.00 to the customer of order 4417{x}",
        reason=f"The parcel was lost in transit.{x}",
        context={"tool": "refund", "arguments": f"order 4417{x}"},
        delegation_id=refund.delegation.id,
    )
    refund.end(Reason.WAITING, detail="it waits for an approval")
    invoice = start(billing, f"Send the March invoices{x}")
    question = questions.ask(invoice.delegation.id, f"Should late fees be included this month?{x}")
    invoice.end(Reason.WAITING, detail="it waits for an answer")

    stuck = make_stuck(crawler, f"Fetch the 40 supplier price lists{x}", f"3 turns in a row made no new step{x}")
    ledger.submit(crawler.id, f"Fetch the tariff tables{x}")
    status.report_health(crawler.id, error_rate=0, wedge_reason=f"The browser never finished its handshake.{x}")
    status.mark_online(remote.id, "Heard from.")
    Workspace.objects.filter(pk=remote.id).update(last_heartbeat=Now() - timedelta(minutes=14))
    status.mark_offline()

    schedule = schedules.create(
        researcher.id, name=f"Morning digest{x}", cron_expr="0 9 * * 1-5", timezone="Europe/Paris", prompt=f"Digest{x}"
    )
    schedules.run_now(schedule.id)
    Schedule.objects.filter(pk=schedule.id).update(empty_answers=3)
    operator = User.objects.get_or_create(username="operator")[0]
    LogEntry.objects.log_actions(operator.id, [crawler], CHANGE, "Restart")
    return SimpleNamespace(
        lead=lead,
        researcher=researcher,
        crawler=crawler,
        remote=remote,
        running=report.delegation,
        finished=second.delegation,
        parked=refund.delegation,
        stuck=stuck,
        approval=approval,
        question=question,
        schedule=schedule,
        file=file,
    )


def a_days_work(workspace):
    """For the charts."""
    for hours in range(24):
        for number in range(3 + (hours * 7) % 11):
            outcome = "error" if (number + hours) % 9 == 0 else "ok"
            then = Now() - timedelta(hours=hours, seconds=number + 60)
            Delegation.objects.create(
                target=workspace,
                task=f"Summarise filing {hours}-{number}",
                time_allowed=timedelta(hours=1),
                deadline=then,
                status="completed" if outcome == "ok" else "failed",
                outcome=outcome,
                input_tokens=900 * (1 + number % 5),
                output_tokens=700,
                created_at=then,
                started_at=then + timedelta(milliseconds=20 + 9 * number),
                finished_at=then + timedelta(seconds=4 + number),
            )


def pages(scene):
    """By name: the front page, the team, the scene's own, and of every model its list, its form and a row."""
    found = {"attention": "/admin/", "team": "/admin/team/", "charts": "/admin/charts/"}
    found |= {name: display.url_of(row) for name, row in vars(scene).items()}
    found["memory"] = display.url_of(scene.researcher, "memory")
    found["edit"] = display.url_of(scene.researcher, "edit")
    found["history"] = display.url_of(scene.crawler, "history")
    for model, admin in site._registry.items():
        name = model._meta.model_name
        found[f"{name}-list"] = display.url_of(model, "changelist")
        if getattr(admin, "add_fields", ()):
            found[f"{name}-add"] = display.url_of(model, "add")
        if not any(isinstance(row, model) for row in vars(scene).values()) and (row := model.objects.first()):
            found[f"{name}-row"] = display.url_of(row)
    return found
