"""The driver's side of `foreman.py`. After any trouble, it makes the calls itself for a while."""

import time
from collections.abc import Sequence
from typing import Any

from distlineage.runners.base import Builder, Call, Team, direct_totals
from distlineage.runners.foreman import FOREMAN, Foreman, Orders
from distlineage.runners.scheduler import Scheduler, Shared, Source, Ticket, Worker

PAUSE_FACTOR = 20  # times the time that foremen have just wasted, before they are tried again


class Delegating(Scheduler):
    def __init__(self, source: Source, builders: Sequence[Builder], token: bytes) -> None:
        super().__init__(source, builders)
        self._token, self._paused_until = token, 0.0
        self._orders: list[Shared] = []
        self._ordered_for: tuple[Sequence[Team], int] = (), 0

    def _builder(self, host: int) -> Builder:
        return Foreman if host == FOREMAN else super()._builder(host)

    def totals(self, teams: Sequence[Team], arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        totals: list[Any] = [None] * len(teams)
        if self._ordered_for == (teams, self._changes):
            totals = self._by_foremen(arguments)
        if missing := [number for number, total in enumerate(totals) if total is None]:
            left = [teams[n] for n in missing], [arguments[n] for n in missing]
            for number, total in zip(missing, direct_totals(self, *left), strict=True):
                totals[number] = total
            self._write_orders(teams, arguments)
        return totals

    def _write_orders(self, teams: Sequence[Team], arguments: Sequence[tuple[Any, ...]]) -> None:
        """Foremen send no data, so they may call only on workers that already have it."""
        self._ordered_for = (), 0
        if len(teams) < 2 or time.monotonic() < self._paused_until:
            return
        present = self._present()
        if len(present) < len(teams) or any(
            worker.in_hand or not worker.address for worker in present
        ):
            return
        self._orders, self._ordered_for = [], (teams, self._changes)
        for team, team_arguments in zip(teams, arguments, strict=True):
            homes = {
                (call.host, lane): home.address
                for call in team.calls(*team_arguments)
                for lane in range(self.lanes(call.host) * (call.lane == 0))
                if (home := self._home(present, call.host, lane)).address and _has_all(home, call)
            }
            self._orders.append(Shared(Orders(team, homes, self._generation, self._token)))
        self._foremen = [present[n * len(present) // len(teams)] for n in range(len(teams))]

    def _by_foremen(self, arguments: Sequence[tuple[Any, ...]]) -> list[Any]:
        """Each team's total, or None for a team that the driver must call itself."""
        tickets, began, changes, self._longest = [], time.monotonic(), self._changes, 0.0
        for foreman, *call_arguments in zip(self._foremen, self._orders, arguments, strict=True):
            tickets.append(ticket := Ticket(Call(FOREMAN, 0, "total", tuple(call_arguments))))
            if foreman.in_hand or self._changes != changes or self._send(foreman, [ticket]):
                ticket.done = True
        try:
            for ticket in tickets:
                while not ticket.done and self._changes == changes:
                    if self._longest and self._is_slow(began):
                        break
                    self.wait()
        finally:
            for foreman, ticket in zip(self._foremen, tickets, strict=True):
                if not ticket.done:
                    ticket.done = True
                    self._overtake(foreman)
        totals = [None if ticket.failed else ticket.reply for ticket in tickets]
        if any(total is None for total in totals):
            self._paused_until = time.monotonic() + PAUSE_FACTOR * (time.monotonic() - began)
        return totals


def _has_all(worker: Worker, call: Call) -> bool:
    shared = (argument for argument in call.arguments if type(argument) is Shared)
    return call.host in worker.built and all(
        argument is worker.shared.get(call.host) for argument in shared
    )
