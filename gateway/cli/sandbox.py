"""`sandbox` and `demo`: the gateway without an account."""

from typing import Annotated

import typer

from gateway.cli.shared import AdminPort, Host, Port, plain_errors

app = typer.Typer()


@app.command()
def sandbox(
    provider: Annotated[
        str, typer.Option(help="bithuman, agenthuman, apertis, faces, openai, anthropic or gemini.")
    ] = "bithuman",
    host: Annotated[str, typer.Option(help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 9000,
    balance: Annotated[str, typer.Option(metavar="NUMBER", help="In the provider's unit.")] = "1000",
    lag: Annotated[str, typer.Option(metavar="SECONDS", help="How far the balance route trails the truth.")] = "0",
) -> None:
    """Run a stand-in provider that costs nothing."""
    from gateway.log import configure_logging, log
    from gateway.policy.durations import parse_duration
    from gateway.sandbox import create_sandbox
    from gateway.server.listener import Server, listen, url_of
    from gateway.server.workers import run_loop, stop_event

    with plain_errors():
        box = create_sandbox(provider.lower(), balance=balance, lag=parse_duration(lag))
    listener = listen(host, port, "--port")

    async def serve() -> None:
        stop, server = stop_event(), Server(box)
        await server.start(listener)
        log.info("listening", url=url_of(listener), provider=provider, controls=f"{url_of(listener)}/_sandbox")
        await stop.wait()
        await server.stop()

    configure_logging()
    run_loop(serve())


@app.command()
def demo(host: Host = "127.0.0.1", port: Port = 8402, admin_port: AdminPort = 8403) -> None:
    """Show the gateway at work in front of a stand-in bitHuman, and keep it running."""
    from gateway.server.demo import show
    from gateway.server.listener import listen
    from gateway.server.workers import run_loop

    with listen(host, port, "--port") as proxy, listen(host, admin_port, "--admin-port") as admin:
        run_loop(show(proxy, admin))
