"""A bench's methods for runs."""

from __future__ import annotations

from typing import SupportsFloat, SupportsIndex

from crtbench import v1
from crtbench._arguments import (
    as_id,
    wrong,
)
from crtbench._run_rules import Answer, start_request

from .._link import Link
from .._run import Run, abort, open_run
from .._tasks import Callback, opens


class RunMethods:
    _link: Link

    async def run(
        self,
        model: str,
        serial: str,
        *,
        progress: Callback[v1.RunEvent, object] | None = None,
        answer: Callback[v1.Question, Answer] | None = None,
        reason: str | None = None,
        request_id: str | None = None,
        grace: SupportsFloat | None = None,
    ) -> v1.RunResult:
        """Takes a unit through a model, and gives the result, whether or not it passed.

        `progress` gets each event. `answer` gets each question; without it, questions wait for
        another client. Any exception, Ctrl-C or cancellation aborts the run and waits for its end.
        """
        for name, callback in (("progress", progress), ("answer", answer)):
            if callback is not None and not callable(callback):
                raise wrong(name, callback, "a function")
        run = await self.start_run(model, serial, reason=reason, request_id=request_id, grace=grace)
        return await run.finish(progress=progress, answer=answer)

    @opens
    async def start_run(
        self,
        model: str,
        serial: str,
        *,
        reason: str | None = None,
        request_id: str | None = None,
        grace: SupportsFloat | None = None,
    ) -> Run:
        """Starts a run, for use in `async with`. It outlives a dead script by `grace` s, or 3."""
        return await open_run(self._link, start_request(model, serial, reason, request_id, grace))

    @opens
    async def rejoin_run(self, id: SupportsIndex) -> Run:
        """Attends a run as its starter does, from its first event."""
        return await open_run(self._link, v1.RejoinRunRequest(id=as_id("id", id)))

    @opens
    async def follow_run(self, id: SupportsIndex) -> Run:
        """Watches a run from its first event, and has no effect on it. It may have ended."""
        return await open_run(self._link, v1.FollowRunRequest(id=as_id("id", id)))

    async def runs(self) -> list[v1.Run]:
        """The runs that are under way, oldest first."""
        return list((await self._link.call(v1.ListRunsRequest(), v1.ListRunsResponse)).runs)

    async def abort_run(self, id: SupportsIndex, reason: str | None = None) -> v1.RunResult:
        """Aborts a run, and waits for its end. A run that has ended is left as it is."""
        return await abort(self._link, id, reason)
