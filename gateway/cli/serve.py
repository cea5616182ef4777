"""`serve`, `run` and `token`."""

import secrets
import sys
from typing import Annotated

import typer

from gateway.admin.token import admin_token
from gateway.cli.shared import AdminPort, Budget, Host, PolicyFile, Port, Profile, Store, Upstream

app = typer.Typer()


@app.command()
def serve(
    policy: PolicyFile = None,
    host: Host = "127.0.0.1",
    port: Port = 8402,
    admin_host: Annotated[str, typer.Option(envvar="CREDITGATE_ADMIN_HOST", help="The admin address.")] = "127.0.0.1",
    admin_port: AdminPort = 8403,
    admin_name: Annotated[
        list[str] | None,
        typer.Option(envvar="CREDITGATE_ADMIN_NAME", help="A DNS name that the admin port answers to."),
    ] = None,
    store: Store = None,
    upstream: Upstream = None,
    budget: Budget = None,
    provider: Profile = None,
    workers: Annotated[int, typer.Option(envvar="CREDITGATE_WORKERS", min=1, max=256, help="Processes.")] = 1,
    private_metrics: Annotated[
        bool, typer.Option("--private-metrics", envvar="CREDITGATE_PRIVATE_METRICS", help="/metrics needs a token.")
    ] = False,
) -> None:
    """Run the gateway. With no policy it guards bitHuman, or --provider, for callers who bring their own secret."""
    from gateway.ledger.stores import open_store
    from gateway.policy.loading import load_policy, require_base_urls
    from gateway.server.listener import listen

    loaded = load_policy(policy, upstream=upstream, budget=budget, provider=provider)
    require_base_urls(loaded)
    with listen(host, port, "--port") as proxy, listen(admin_host, admin_port, "--admin-port") as admin:
        open_store(store).close()
        token, token_file = admin_token(store)
        from gateway.server.workers import Settings, run  # last, so that a mistake above is reported without delay

        run(Settings(loaded, store, token, token_file, admin_name or [], proxy, admin, private_metrics), workers)


@app.command(context_settings={"allow_interspersed_args": False})
def run(
    command: Annotated[list[str], typer.Argument(help="The command and its arguments, after --.")],
    budget: Annotated[str, typer.Option(metavar="AMOUNT", help='In total, such as 500 or "2 USD".')],
    policy: PolicyFile = None,
    store: Store = None,
    upstream: Upstream = None,
    provider: Profile = None,
    keep_going: Annotated[bool, typer.Option("--keep-going", help="Never stop the command itself.")] = False,
) -> None:
    """Run one command behind a gateway and a budget of its own, and exit with its status."""
    from gateway.policy.for_run import policy_for_run
    from gateway.policy.loading import require_base_urls
    from gateway.server.run import run_command

    loaded = policy_for_run(secrets.token_hex(6), budget, policy, upstream, provider)
    require_base_urls(loaded)
    status, summary = run_command(command, loaded, store, keep_going=keep_going)
    for line in summary:
        print(f"creditgate: {line}", file=sys.stderr)
    raise typer.Exit(status)


@app.command()
def token(store: Store = None) -> None:
    """Print the admin token, for the dashboard and the admin API."""
    print(admin_token(store)[0])
