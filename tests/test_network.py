import pytest

from gateway.network import proxy_for

PROXY = "http://proxy.invalid:3128"


@pytest.mark.parametrize(
    ("no_proxy", "url", "is_direct"),
    [
        ("", "https://api.example.com", False),
        ("*", "https://api.example.com", True),
        ("example.com", "https://api.example.com", True),
        ("other.org, .EXAMPLE.com", "https://example.com./v1", True),
        ("ample.com", "https://api.example.com", False),
        ("example.com:443", "https://example.com", True),
        ("example.com:8443", "https://example.com", False),
        ("10.0.0.0/8", "https://10.1.2.3", True),
        ("10.0.0.0/8", "https://11.1.2.3", False),
        ("::1", "https://[::1]:8443", True),
    ],
)
def test_no_proxy_is_read_as_curl_reads_it(monkeypatch, no_proxy, url, is_direct):
    monkeypatch.setenv("HTTPS_PROXY", PROXY)
    monkeypatch.setenv("NO_PROXY", no_proxy)
    assert proxy_for(url) == (None if is_direct else PROXY)


def test_the_variable_for_the_scheme_wins_and_lower_case_wins(monkeypatch):
    monkeypatch.setenv("ALL_PROXY", "all.invalid:1")
    monkeypatch.setenv("HTTPS_PROXY", "http://upper.invalid")
    monkeypatch.setenv("https_proxy", PROXY)
    assert (proxy_for("http://example.com"), proxy_for("https://example.com")) == ("http://all.invalid:1", PROXY)
