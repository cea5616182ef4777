"""The gateway's processes: one, or a parent with workers."""

import asyncio
import gc
import multiprocessing
import os
import signal
import socket
import sys
import tempfile
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any

from gateway.admin.app import create_admin_app
from gateway.ledger.stores.base import StoreError
from gateway.log import configure_logging, log, output
from gateway.pipeline.middleware import create_app
from gateway.pipeline.services import Services
from gateway.policy.files import stamp
from gateway.policy.loading import load_policy, require_base_urls
from gateway.policy.schema import Policy
from gateway.policy.source import PolicyError
from gateway.server.listener import Server, url_of

_STOP_SIGNALS = signal.SIGTERM, signal.SIGINT


@dataclass
class Settings:
    policy: Policy
    store: str | None = field(repr=False)
    token: str = field(repr=False)
    token_file: Path | None
    admin_names: list[str]
    proxy: socket.socket
    admin: socket.socket
    private_metrics: bool = False


def run(settings: Settings, workers: int) -> None:
    configure_logging()
    _hold_hangups()
    for warning in settings.policy.warnings:
        log.warning(warning)
    if not (settings.policy.origin or any(provider.budgets for provider in settings.policy.providers.values())):
        log.info("no --policy or --budget is given, so only the account's balance limits spending")
    token = str(settings.token_file or "CREDITGATE_ADMIN_TOKEN")
    providers = ",".join(settings.policy.providers)
    log.info("listening", url=url_of(settings.proxy), admin=url_of(settings.admin), token_in=token, providers=providers)
    if workers == 1:
        run_loop(_work(settings))
    else:
        _supervise(settings, workers)


def run_loop(main: Coroutine[Any, Any, None]) -> None:
    if sys.platform == "win32":
        asyncio.run(main)
    else:
        import resource

        import uvloop

        with suppress(ValueError, OSError):  # each call in flight takes two descriptors
            soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 65_536)), hard))
        uvloop.run(main)


@asynccontextmanager
async def gateway(settings: Settings) -> AsyncIterator[Services]:
    app = create_app(settings.policy, store=settings.store)
    services = await app.start()
    drain = max(provider.timeout + provider.retry.deadline for provider in settings.policy.providers.values())
    proxy = Server(app, drain=drain + 5)
    admin_app = create_admin_app(
        services, settings.token, settings.admin_names, private_metrics=settings.private_metrics
    )
    admin = Server(admin_app, lifespan="off", ws="none")
    await asyncio.gather(proxy.start(settings.proxy), admin.start(settings.admin))
    try:
        yield services
    finally:
        await asyncio.gather(admin.stop(), proxy.stop())


def stop_event() -> asyncio.Event:
    """Set by the first SIGTERM or Ctrl-C. A second Ctrl-C does not wait for calls in flight."""
    stop, loop = asyncio.Event(), asyncio.get_running_loop()

    def handle(number: int, _: object) -> None:
        if stop.is_set() and number == signal.SIGINT:
            os._exit(130)
        loop.call_soon_threadsafe(stop.set)

    for number in _STOP_SIGNALS:
        signal.signal(number, handle)
    return stop


def _hold_hangups() -> None:
    """Keep SIGHUP pending, here and in any process started from here, as it kills one that has no handler yet."""
    if sys.platform != "win32":
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])


def _on_hangup(handler: Callable[[int, object], None]) -> None:
    if sys.platform != "win32":
        signal.signal(signal.SIGHUP, handler)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])


async def _work(settings: Settings) -> None:
    stop, loop = stop_event(), asyncio.get_running_loop()
    if parent := multiprocessing.parent_process():
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent passes it on

        def orphaned() -> None:
            loop.remove_reader(parent.sentinel)
            stop.set()

        loop.add_reader(parent.sentinel, orphaned)
    async with gateway(settings) as services:
        _on_hangup(lambda *_: services.reloader.ask())
        gc.freeze()  # modules and the policy live for ever; collections need not visit them
        gc.set_threshold(20_000, 20, 20)
        await stop.wait()
        log.info("draining")


def _worker(settings: Settings) -> None:
    configure_logging()
    try:
        run_loop(_work(settings))
    except StoreError as error:
        log.error("worker cannot start", cause=str(error))
    finally:
        output.flush()  # A worker exits without running `atexit`.


def _supervise(settings: Settings, count: int) -> None:
    spawn, policies = multiprocessing.get_context("spawn"), _latest(settings.policy)
    workers: list[Any] = []
    stopping = False

    def pass_on(number: int, _: object) -> None:
        nonlocal stopping
        impatient = stopping and number == signal.SIGINT
        stopping |= number in _STOP_SIGNALS
        for worker in workers:
            if impatient:
                worker.kill()
            elif stopping:
                worker.terminate()
            elif worker.is_alive():
                os.kill(worker.pid, number)

    for number in _STOP_SIGNALS:
        signal.signal(number, pass_on)
    with tempfile.TemporaryDirectory(prefix="creditgate-metrics-") as folder:
        os.environ["PROMETHEUS_MULTIPROC_DIR"] = folder
        while not stopping:
            settings.policy = next(policies)
            _hold_hangups()
            while len(workers) < count and not stopping:
                worker = spawn.Process(target=_worker, args=[settings])
                worker.start()
                workers.append(worker)
            _on_hangup(pass_on)
            wait([worker.sentinel for worker in workers], timeout=0.2)
            if not stopping and (dead := [worker for worker in workers if not worker.is_alive()]):
                log.error("worker died; starting another", exit_codes=[worker.exitcode for worker in dead])
                workers[:] = [worker for worker in workers if worker not in dead]
                time.sleep(1)
        settings.proxy.close()
        settings.admin.close()
        pass_on(signal.SIGTERM, None)
        for worker in workers:
            worker.join()


def _latest(policy: Policy) -> Iterator[Policy]:
    """The last sound version of the policy, so that a new worker does not bring back keys or limits edited away."""
    tried = seen = policy.origin.stamps if policy.origin else {}
    while True:
        if origin := policy.origin:
            before, seen = seen, {path: stamp(path) for path in origin.stamps}
            if seen == before != tried:  # changed, and no longer being written
                tried = seen
                with suppress(PolicyError):  # the workers report it
                    edited = load_policy(origin.path, upstream=origin.upstream, budget=origin.budget)
                    require_base_urls(edited)
                    policy = edited
        yield policy
