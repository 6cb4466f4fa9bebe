import os

import httpx
import pytest

from storage.proxies import bypass_proxies_for_loopback
from tests.storage.connectors.conftest import serving


@pytest.mark.parametrize(("name", "scheme"), [("HTTP_PROXY", "http"), ("ALL_PROXY", "socks5"), ("all_proxy", "socks")])
def test_loopback_is_reached_directly_and_other_hosts_keep_their_setting(monkeypatch, name, scheme):
    monkeypatch.setattr(os, "environ", {key: value for key, value in os.environ.items() if "proxy" not in key.lower()})
    with serving() as proxy, serving() as server:
        os.environ.update({name: proxy.url.replace("http", scheme), "NO_PROXY": "intranet"})
        bypass_proxies_for_loopback()
        httpx.get(server.url)
    assert (len(server.queries), proxy.queries) == (1, [])
    assert os.environ["no_proxy"] == "intranet,127.0.0.1,localhost,::1"
