"""The control service on the simulated homes' clock.

The homes publish `{"time": t}` to set the clock, and add `"answer": t` to ask for a tick. The service publishes that
number back once the tick's setpoints are out. These messages share the readings' connection, which keeps their order.
"""

import json
import queue
import threading
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from math import inf
from pathlib import Path

import pandas as pd

from flows.control.gateways.mqtt import READING_TOPICS, MqttGateway
from flows.control.gateways.protocol import GatewayContext
from flows.control.service import POLL_S, ControlService, run_until_signal
from flows.runtime.runner import Runner
from storage.settings.operations import ControlSettings
from storage.workspace import OpenedWorkspace, open_workspace

CLOCK_TOPIC = "flexbid/simulation/clock"
ANSWER_TOPIC = "flexbid/simulation/answer"


class ClockedMqttGateway(MqttGateway):
    """An MQTT gateway that also follows the clock's topic."""

    subscriptions = (*READING_TOPICS, CLOCK_TOPIC)

    def __init__(self, context: GatewayContext, start_s: float) -> None:
        super().__init__(context)
        self.time_s = start_s
        self.requested_ticks: queue.SimpleQueue[float] = queue.SimpleQueue()

    def receive(self, topic: str, payload: bytes, is_retained: bool) -> None:
        if topic != CLOCK_TOPIC:
            super().receive(topic, payload, is_retained)
            return
        with suppress(ValueError, TypeError, KeyError):
            message = json.loads(payload)
            self.time_s = max(float(message["time"]), self.time_s)
            if "answer" in message:
                self.requested_ticks.put(float(message["answer"]))


class SimulatedControlService(ControlService):
    """The control service that ticks when the simulated homes ask it to.

    It has only the gateway to the simulation's own broker, and never the user's, which lead to real devices.
    """

    refresh_s = inf
    """No file arrives in a simulation, so the refreshes at each step's start and after an arrival are enough."""

    def __init__(
        self, workspace: OpenedWorkspace, settings: ControlSettings, strategy: str | None, now: pd.Timestamp
    ) -> None:
        def make_gateway(context: GatewayContext) -> ClockedMqttGateway:
            self.gateway = ClockedMqttGateway(context, now.timestamp())
            return self.gateway

        super().__init__(workspace, settings, strategy, [make_gateway], Runner())

    def post_alert(self, state: str, message: str) -> None:
        """Post nothing, because the webhook is that of the real operation."""

    def now_s(self) -> float:
        return self.gateway.time_s

    def tick_times(self, stop: threading.Event) -> Iterator[float]:
        """Yield each time that the homes ask for. They wait for the answer, so a refresh takes no simulated time."""
        while not stop.is_set():
            self.gateways.check_not_refused()
            try:
                now_s = self.gateway.requested_ticks.get(timeout=POLL_S)
            except queue.Empty:
                continue
            # The homes repeat a request until it is answered.
            if now_s > self.controller.last_sent_s and now_s >= self.controller.tracker.now_s:
                yield now_s
                self.switch_to_refreshed_day(block=True)
            self.gateway.connection.publish(ANSWER_TOPIC, repr(now_s))


def control_simulated_homes(root: Path, settings: ControlSettings, strategy: str, now: pd.Timestamp) -> None:
    """Run the service until it is stopped. This is the entry point of the simulation's controller process."""
    workspace = open_workspace(root)
    run_until_signal(workspace, partial(SimulatedControlService, workspace, settings, strategy, now))
