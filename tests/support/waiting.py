import time
import urllib.request

import psutil
from prometheus_client.parser import text_string_to_metric_families


def eventually(condition, timeout=30.0):
    """Poll until `condition` gives something true, and return that."""
    limit = time.monotonic() + timeout
    while not (value := condition()):
        assert time.monotonic() < limit, "the condition never held"
        time.sleep(0.05)
    return value


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10) as page:
        return page.read().decode()


def samples(url):
    return [s for family in text_string_to_metric_families(fetch(url)) for s in family.samples]


def metric(url, name, **labels):
    return sum(
        s.value for s in samples(url) if s.name == name and labels.items() <= s.labels.items()
    )


def gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
