"""The tests of outages and of round trips are only as good as the link that they use."""

import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psycopg
import pytest

from tests.support.link import Link
from tests.support.postgres import Postgres
from tests.support.processes import wait_for

# The answer is long, so that it begins to arrive before the commit is made.
FUNCTION = """CREATE FUNCTION creditgate_commit(n integer) RETURNS text LANGUAGE sql
    AS $$ INSERT INTO numbers VALUES (n) RETURNING repeat('x', 300000) $$"""
COMMITS = pytest.mark.parametrize(
    "statements",
    [["BEGIN; INSERT INTO numbers VALUES (1)", "COMMIT"], ["SELECT creditgate_commit(1)"]],
    ids=["commit", "function"],
)


def connect(url):
    return psycopg.connect(url, autocommit=True, prepare_threshold=None)


def run(url, statements):
    with connect(url) as connection:
        for statement in statements:
            connection.execute(statement)


def numbers(url):
    with connect(url) as connection:
        return [n for (n,) in connection.execute("SELECT n FROM numbers")]


@pytest.fixture(params=["postgres_url", "pgbouncer_url"])
def link(request):
    with Link(request.getfixturevalue(request.param)) as link:
        run(link.url, ["CREATE TABLE numbers (n integer)", FUNCTION])
        assert link.commits == 0
        yield link


def test_a_long_query_with_a_long_answer_is_one_round_trip(link):
    text = "".join(map(str, range(300_000)))
    with connect(link.url) as connection:
        link.round_trip, link.round_trips, began = 0.1, 0, time.monotonic()
        assert connection.execute("SELECT %s::text", [text]).fetchone() == (text,)
        assert time.monotonic() - began >= 0.1
        assert link.round_trips == 1


@COMMITS
def test_a_commit_lands_although_its_answer_is_lost(link, postgres_url, statements):
    link.lose_commit_answer = True
    with pytest.raises(psycopg.OperationalError):
        run(link.url, statements)
    assert numbers(postgres_url) == [1]
    run(link.url, statements)
    assert (numbers(postgres_url), link.commits) == ([1, 1], 2)


@COMMITS
def test_a_held_commit_lands_after_its_client_has_gone(link, postgres_url, statements):
    link.hold_next_commit()
    with pytest.raises(psycopg.OperationalError):
        run(link.url, statements)
    link.cut()
    link.mend()
    assert numbers(link.url) == []
    assert link.release_commit() == 1
    assert numbers(postgres_url) == [1]


@COMMITS
def test_a_client_may_wait_for_its_held_commit(link, statements):
    link.hold_next_commit(drop_client=False)
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(run, link.url, statements)
        wait_for(lambda: link.is_holding_commit)
        before = numbers(link.url)
        link.release_commit()
        waiting.result()
    assert (before, numbers(link.url)) == ([], [1])


def test_a_cut_link_refuses_and_a_hung_one_waits(link):
    link.cut()
    with pytest.raises(psycopg.OperationalError):
        numbers(link.url)
    link.mend()
    link.hang()
    with ThreadPoolExecutor() as pool:
        waiting = pool.submit(numbers, link.url)
        with pytest.raises(TimeoutError):
            waiting.result(0.1)
        link.mend()
        assert waiting.result() == []


def test_as_a_process_it_tells_its_address_and_real_round_trip(postgres_url):
    command = sys.executable, "-m", "tests.support.link", postgres_url, "--round-trip", "0.002"
    with subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parent.parent) as process:
        try:
            told = json.loads(process.stdout.readline())
            run(told["url"], ["CREATE TABLE numbers AS SELECT 1 AS n"])
        finally:
            process.terminate()
    assert (numbers(postgres_url), process.returncode) == ([1], 0)
    assert told["round_trip"] >= 0.002


@pytest.mark.usefixtures("postgres")  # This skips the test where there is no PostgreSQL.
def test_a_server_that_crashed_starts_again_with_its_data():
    with Postgres() as server, Link(server.url()) as link:
        run(link.url, ["CREATE TABLE numbers AS SELECT 1 AS n"])
        server.crash()
        with pytest.raises(psycopg.OperationalError):
            numbers(link.url)
        server.start()
        assert numbers(link.url) == [1]
        assert "automatic recovery" in server.log
    assert not server.folder.exists()
