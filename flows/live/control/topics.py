"""The topics, and the broker's list of who may use which."""

from urllib.parse import quote

from storage.portfolio import Portfolio

STATUS = "flexbid/status"
HEARD = ("flexbid/homes/+/meter", "flexbid/devices/+/state")
CLOCK, CLOCK_ANSWER = "flexbid/simulation/clock", "flexbid/simulation/answer"


def topic(group: str, name: str, leaf: str) -> str:
    """Whatever could split a level, match others, or be refused by a broker is percent-encoded."""
    level = "".join(
        quote(letter, safe="") if letter in "/+#%" or not letter.isprintable() else letter for letter in name
    )
    return f"flexbid/{group}/{level}/{leaf}"


def access_list(portfolio: Portfolio, controller: str) -> str:
    """For Mosquitto's `acl_file`. Each home is the user `home-ID`, and has only its own and its devices' topics."""
    lines = [f"user {controller}", *(f"topic read {each}" for each in HEARD)]
    lines += [f"topic write flexbid/{group}/+/setpoint" for group in ("homes", "devices")] + [f"topic write {STATUS}"]
    devices = portfolio.devices.groupby("home_id").groups
    for home in portfolio.homes.home_id:
        lines += ["", f"user home-{quote(home, safe='')}", f"topic read {STATUS}"]
        for group, name, leaf in (("homes", home, "meter"), *(("devices", d, "state") for d in devices.get(home, ()))):
            lines += [
                f"topic write {topic(group, str(name), leaf)}",
                f"topic read {topic(group, str(name), 'setpoint')}",
            ]
    return "\n".join(lines) + "\n"
