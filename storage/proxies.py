"""The proxies that the environment names."""

import os

_LOOPBACK = ("127.0.0.1", "localhost", "::1")


def mend_socks_proxies() -> None:
    """Desktops write socks:// for what httpx knows only as socks5://, and it then makes no request at all."""
    for name, value in os.environ.items():
        if name.lower() in ("all_proxy", "http_proxy", "https_proxy") and value.startswith("socks://"):
            os.environ[name] = value.replace("socks://", "socks5://", 1)


def bypass_proxies_for_loopback() -> None:
    """For this process and those that it starts. Other hosts keep their proxy."""
    mend_socks_proxies()
    listed = [host.strip() for host in (os.environ.get("no_proxy") or os.environ.get("NO_PROXY", "")).split(",")]
    # Where no variable names a proxy the system's settings count, and setting one here would turn those off.
    if "*" not in listed and any(name.lower().endswith("_proxy") for name in os.environ):
        hosts = ",".join(dict.fromkeys(filter(None, [*listed, *_LOOPBACK])))
        os.environ.update(no_proxy=hosts, NO_PROXY=hosts)
