"""A worker that makes a team's calls on other workers, and gives the driver only their sum.

With n workers the driver then makes about the root of n calls a step, and so does each foreman.
A foreman mends nothing. On any trouble it gives up, and the driver makes the calls itself.
"""

import pickle
import socket
from typing import Any, NamedTuple

from distlineage.runners.base import Team
from distlineage.runners.links import BEAT_EVERY, Address, connect, framed, packed, read_message

FOREMAN = -1  # its number among the hosted objects
GIVES_UP_AFTER = 3 * BEAT_EVERY


class Orders(NamedTuple):
    team: Team
    homes: dict[tuple[int, int], Address]  # by host and lane, of workers that hold all they need
    generation: int
    token: bytes


class Foreman:
    def __init__(self) -> None:
        self._connections: dict[Address, socket.socket] = {}

    def total(self, orders: Orders, arguments: tuple[Any, ...]) -> Any:
        """The team's sum, or None."""
        calls, numbers = orders.team.calls(*arguments), dict[Address, list[int]]()
        for number, call in enumerate(calls):
            if not (home := orders.homes.get(call[:2])):
                return None
            numbers.setdefault(home, []).append(number)
        replies: dict[int, Any] = {}
        try:
            for home, call_numbers in numbers.items():
                wanted = [
                    (calls[n].host, calls[n].method, calls[n].arguments) for n in call_numbers
                ]
                message = packed((orders.generation, {}, {}, wanted))
                self._connection(home, orders.token).sendall(framed(message))
            for home, call_numbers in numbers.items():
                replies.update(zip(call_numbers, self._replies(home), strict=True))
        except (OSError, EOFError):
            while self._connections:  # replies that are still to come would answer the wrong calls
                self._connections.popitem()[1].close()
            return None
        return orders.team.added([replies[number] for number in range(len(calls))], *arguments)

    def _connection(self, home: Address, token: bytes) -> socket.socket:
        if home not in self._connections:
            self._connections[home] = connect(home, token, GIVES_UP_AFTER)
        return self._connections[home]

    def _replies(self, home: Address) -> list[Any]:
        while not (message := read_message(self._connections[home])):
            pass
        if isinstance(replies := pickle.loads(message), Exception):
            raise OSError from replies
        return replies
