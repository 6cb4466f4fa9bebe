"""Adjusts the proxy variables of the environment, so that httpx and a local Prefect server work behind a proxy."""

import os

_LOOPBACK = ("127.0.0.1", "localhost", "::1")


def fix_socks_proxies() -> None:
    """Rewrite socks:// as socks5://. Desktops set the former, and httpx then makes no request at all."""
    for name, value in os.environ.items():
        if name.lower() in ("all_proxy", "http_proxy", "https_proxy") and value.startswith("socks://"):
            os.environ[name] = value.replace("socks://", "socks5://", 1)


def bypass_proxies_for_loopback() -> None:
    """Add the loopback addresses to NO_PROXY, for this process and its children. Other hosts keep their proxy."""
    fix_socks_proxies()
    no_proxy = os.environ.get("no_proxy") or os.environ.get("NO_PROXY", "")
    listed = [host.strip() for host in no_proxy.split(",")]
    # Without any proxy variable the system's settings apply, and setting NO_PROXY would turn those off.
    if "*" not in listed and any(name.lower().endswith("_proxy") for name in os.environ):
        hosts = ",".join(dict.fromkeys(filter(None, [*listed, *_LOOPBACK])))
        os.environ.update(no_proxy=hosts, NO_PROXY=hosts)
