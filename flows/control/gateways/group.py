"""Several gateways side by side, and the routing of setpoints among them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager

from flows.control.gateways.protocol import Endpoint, Gateway, Setpoint
from flows.runtime.errors import describe
from storage.errors import InputError
from storage.notices import Notice
from storage.portfolio import Portfolio


class GatewayGroup:
    """Starts, watches and sends through several gateways as one.

    `route` returns the index of the gateway that delivered an endpoint's last reading, or None.
    """

    def __init__(self, gateways: Sequence[Gateway], route: Callable[[Endpoint], int | None]) -> None:
        self.members = gateways
        self._route = route
        self._has_connected = [False] * len(gateways)
        self._send_failures: list[Notice] = []

    @contextmanager
    def started(self) -> Iterator[None]:
        with ExitStack() as stack:
            for gateway in self.members:
                gateway.start()
                stack.callback(gateway.stop)
            yield

    @property
    def is_connected(self) -> bool:
        """Whether any gateway is. The devices behind another then fall silent, and are treated as such."""
        return any(gateway.status().is_connected for gateway in self.members)

    def check_not_refused(self) -> None:
        """Raise if a gateway is refused before its first connection, which means that its settings are wrong."""
        for number, gateway in enumerate(self.members):
            status = gateway.status()
            if status.is_refused and not self._has_connected[number]:
                raise InputError(status.fault)
            self._has_connected[number] |= status.is_connected

    def send(self, setpoints: Sequence[Setpoint]) -> None:
        """Send each setpoint through the gateway that its endpoint last reported through.

        One for an endpoint that has never reported goes through all. A gateway that fails does not hold up the others.
        """
        routes = [self._route(setpoint.endpoint) for setpoint in setpoints]
        self._send_failures = []
        for number, gateway in enumerate(self.members):
            if not gateway.status().is_connected:
                continue
            try:
                gateway.send([each for each, route in zip(setpoints, routes, strict=True) if route in (None, number)])
            except Exception as error:
                text = f"Setpoints cannot be sent through {gateway.name}. {describe(error)}"
                self._send_failures.append(Notice.warning("send_failed", text))

    def set_portfolio(self, portfolio: Portfolio) -> None:
        for gateway in self.members:
            gateway.set_portfolio(portfolio)

    def warnings(self) -> list[Notice]:
        """Return what went wrong in the last `send`, and what the gateways warn of."""
        return self._send_failures + [notice for gateway in self.members for notice in gateway.status().warnings]

    def faults(self) -> list[str]:
        statuses = [gateway.status() for gateway in self.members]
        return [fault for status in statuses if (fault := status.fault or status.access_fault)]
