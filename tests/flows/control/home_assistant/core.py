"""Home Assistant's core with a mock battery and meter, which runs under Home Assistant's own Python.

    python core.py CONFIG_FOLDER BROKER_PORT

It starts only MQTT and automations: no web server, discovery or analytics, so it opens no socket but the one to the
broker on loopback. The mock inverter keeps its state in inverter.json, and so outlasts a restart as a real one does.
The test sets the house's load and the faults in world.json.
"""

import asyncio
import json
import logging
import sys
from pathlib import Path
from types import MappingProxyType

from homeassistant import bootstrap, config_entries, core, loader
from homeassistant.exceptions import HomeAssistantError
from homeassistant.setup import async_setup_component

FAULTS = {"refused": HomeAssistantError, "timeout": TimeoutError}
"""`continue_on_error` would catch the first, but not the second."""


class MockHome:
    """A battery that covers the house unless it is forced. Its power is in W, and positive when discharging."""

    def __init__(self, hass: core.HomeAssistant, folder: Path) -> None:
        self.hass = hass
        self.folder = folder
        self.inverter = self.read("inverter.json")
        hass.services.async_register("inverter", "force", self.force)
        hass.services.async_register("inverter", "release", self.release)

    def read(self, name: str) -> dict:
        return json.loads((self.folder / name).read_text())

    async def force(self, call: core.ServiceCall) -> None:
        self.write("force", call.data["discharge_w"] - call.data["charge_w"])

    async def release(self, _call: core.ServiceCall) -> None:
        self.write("release", None)

    def write(self, service: str, forced_w: int | None) -> None:
        fault = self.read("world.json").get(service)
        if fault:
            self.inverter["failures"] += 1
        else:
            self.inverter["forced_w"] = forced_w
        (self.folder / "inverter.new").write_text(json.dumps(self.inverter))
        (self.folder / "inverter.new").replace(self.folder / "inverter.json")
        self.update_sensors()
        if fault:
            raise FAULTS[fault]("The inverter does not answer.")

    def update_sensors(self) -> None:
        house_w = self.read("world.json")["house_w"]
        forced_w = self.inverter["forced_w"]
        battery_w = house_w if forced_w is None else forced_w
        states = self.hass.states
        states.async_set("sensor.battery_mode", "self_consumption" if forced_w is None else "forced")
        states.async_set("sensor.battery_level", "80", {"unit_of_measurement": "%"})
        states.async_set("sensor.battery_power", str(battery_w), {"unit_of_measurement": "W"})
        states.async_set("sensor.grid_power", str((house_w - battery_w) / 1000), {"unit_of_measurement": "kW"})


async def main(folder: Path, broker_port: int) -> None:
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    loader.async_setup(hass)
    config = json.loads((folder / "configuration.yaml").read_text())  # The test writes JSON, which is YAML too.
    hass.config_entries = config_entries.ConfigEntries(hass, config)
    assert await bootstrap.async_load_base_functionality(hass)
    hass.config.components.update({"http", "file_upload"})
    home = MockHome(hass, folder)
    home.update_sensors()

    assert await async_setup_component(hass, "mqtt", config)
    if not hass.config_entries.async_entries("mqtt"):
        entry = config_entries.ConfigEntry(
            domain="mqtt",
            title="the home's broker",
            data={"broker": "127.0.0.1", "port": broker_port, "protocol": "5"},
            options={"discovery": False},
            source="user",
            version=2,
            minor_version=1,
            unique_id=None,
            discovery_keys=MappingProxyType({}),
            subentries_data=None,
        )
        await hass.config_entries.async_add(entry)
    assert hass.config_entries.async_loaded_entries("mqtt")
    assert await async_setup_component(hass, "automation", config)
    await hass.async_start()
    states = [state.state for state in hass.states.async_all("automation")]
    print(json.dumps({"automations": states, "components": sorted(hass.config.components)}), flush=True)
    while True:
        home.update_sensors()
        await asyncio.sleep(0.2)


if __name__ == "__main__":
    logging.basicConfig(level=logging.WARNING)
    asyncio.run(main(Path(sys.argv[1]), int(sys.argv[2])))
