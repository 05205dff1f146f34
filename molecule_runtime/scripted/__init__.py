"""A scripted model: a loopback HTTP server that speaks the providers' protocols, and is as strict as they are.

    script = [Say(calls=[call("add", a=1, b=2), call("add", a=3, b=4)]), "3 and 7"]
    with ScriptedModel(script) as model:
        ...  # give an agent the secrets `model.env` and the model "openai:any-name" or "anthropic:any-name"
        assert [asked.step for asked in model.requests] == [0, 1]
        assert model.requests[-1].results == ["3", "7"]

A script is stateless, so resumes and concurrent runs work: the reply depends on the request alone. It is a list,
indexed by `Asked.step` (the last item repeats), or a function of `Asked`. A reply is a `Say`, its text, or a `Fault`:

    model.scripts["critic"] = lambda asked: f"You said {asked.task}"  # for the model name "critic" only
    Say("Done", thinking="Hmm", tokens=(100, 20), delay=0.5)
    Say("Half a sent", cut_off=True)                                  # by the token limit
    Say("Let me look", stop="pause_turn")                             # any reason, in the protocol's own word
    Say("Done", gate=(gate := Gate()))                                # held, and counted in gate.arrived, until open()
    Say("Done", faults=[Fault(429, retry_after=1), Fault.BREAK_OFF])  # the third try at this step succeeds
    Fault(401)                                                        # every try fails
"""

from molecule_runtime.scripted.asked import Asked, Message
from molecule_runtime.scripted.script import Fault, Gate, Say, Script, call
from molecule_runtime.scripted.server import ScriptedModel

__all__ = ["Asked", "Fault", "Gate", "Message", "Say", "Script", "ScriptedModel", "call"]
