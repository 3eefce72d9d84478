"""`apex serve` and `apex health`: run the services, and check that they are up."""

import math
import signal
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from apexdp import ApexError, InvalidInput
from apexdp._common.addresses import join_address, unix_address
from apexdp._common.limits import MAX_RATE
from gateway.connection.session import Session, remote_session
from gateway.launch.home import Home
from gateway.options import FILE, Command, connection_options, home_option, setting
from gateway.presentation.output import say

_PORTS = {"analyzer": 50051, "translator": 50052, "data": 50053}
_FOR_ONE_SERVICE = ("secrets", "log", "translator", "data", "service_ca")
_FOR_THE_ANALYZER = ("host", "port", "tls_cert", "tls_key", "rate", "metrics_host", "metrics_port")
_PORT = click.IntRange(0, 65535)


def _option(name: str, **more: Any) -> Callable[[Command], Command]:
    variable = "APEX_" + name.upper().replace("-", "_")
    return click.option(f"--{name}", envvar=variable, show_default=True, **more)


@click.command()
@click.argument("service", type=click.Choice(list(_PORTS)), required=False)
@home_option
@_option("host", default="127.0.0.1", help="The address to listen on.")
@_option(
    "port",
    type=_PORT,
    help="The port. 0 picks a free one.  [default: 50051; translator 50052; data 50053]",
)
@_option("tls-cert", type=FILE, help="Serve TLS with this PEM certificate.")
@_option("tls-key", type=FILE, help="The certificate's private key.")
@_option("allow-plaintext", is_flag=True, help="Let other machines connect without TLS.")
@_option("allow", type=FILE, multiple=True, help="Read data only under this folder. May repeat.")
@_option(
    "rate",
    type=click.FloatRange(0.01, 1e6),
    default=MAX_RATE,
    help="The most calls a second for each analyst.",
)
@_option(
    "metrics-port", type=click.IntRange(1, 65535), help="Serve Prometheus metrics on this port."
)
@_option("metrics-host", default="127.0.0.1", help="The address to serve metrics on.")
@_option("secrets", type=FILE, help="With SERVICE: its token folder.  [default: the home]")
@_option("log", type=FILE, help="With SERVICE: log to this file, not to standard error.")
@_option(
    "translator", default="127.0.0.1:50052", help="For `serve analyzer`: the translator's address."
)
@_option(
    "data", default="127.0.0.1:50053", help="For `serve analyzer`: the data service's address."
)
@_option(
    "service-ca", type=FILE, help="For `serve analyzer`: the certificate to trust for those two."
)
# Only `launch.processes.Services` passes these hidden options, to the children that it starts.
@click.option("--sockets", type=FILE, hidden=True)
@click.option("--socket-only", is_flag=True, hidden=True)
@click.option("--unannounced", is_flag=True, hidden=True)
def serve(service: str | None, **options: Any) -> None:
    """Run the three services, or only SERVICE, until interrupted.

    Each option can also be set in the environment: --tls-cert is APEX_TLS_CERT.
    """
    from apexdp._services.server import Listener
    from gateway.launch import launcher

    port, sockets = options["port"], options["sockets"]
    if sockets and (service != "analyzer" or options["socket_only"]):
        listener = Listener(unix_address(sockets / str(service)))
    else:
        listener = Listener(
            address=join_address(
                options["host"], _PORTS[service or "analyzer"] if port is None else port
            ),
            certificate=options["tls_cert"],
            key=options["tls_key"],
            allow_plaintext=options["allow_plaintext"],
            metrics=options["metrics_port"]
            and join_address(options["metrics_host"], options["metrics_port"]),
        )
    if math.isnan(options["rate"]):  # NaN passes every range check, and would lift the limit
        raise InvalidInput("--rate is a number of calls a second, such as 200.")
    for folder in options["allow"] if service in (None, "data") else ():
        if not folder.is_dir():
            raise InvalidInput(f"--allow names {folder}, which is not a folder. Fix the path.")
    home = Home.at(setting("home"))
    if service is None:
        _serve_all(home, options)
        return
    if sockets:
        options |= {name: unix_address(sockets / name) for name in ("translator", "data")}
        options |= {"service_ca": None, "secrets": None}
    passed_on = {key: options[key] for key in (*_FOR_ONE_SERVICE, "allow", "rate", "sockets")}
    announce = not options["unannounced"]
    launcher.run(service, launcher.Settings(home, listener, announce=announce, **passed_on))


def _serve_all(home: Home, options: dict[str, Any]) -> None:
    """Run the three services as child processes until a signal comes, restarting any that die."""
    from gateway.launch.processes import Services, wait_for_home

    context = click.get_current_context()
    for key in _FOR_ONE_SERVICE:
        if context.get_parameter_source(key) == click.core.ParameterSource.COMMANDLINE:
            raise InvalidInput(f"--{key.replace('_', '-')} is for one service. Name the service.")
    flags = {
        "analyzer": [
            f"--{key.replace('_', '-')}={options[key]}"
            for key in _FOR_THE_ANALYZER
            if options[key] is not None
        ]
        + ["--allow-plaintext"] * options["allow_plaintext"],
        "data": [f"--allow={Path(folder).absolute()}" for folder in options["allow"]],
    }
    with home.launch_lock() as lock:
        if wait_for_home(home, lock):
            raise ApexError(f"{home.path} is being served already. Stop that, or use --home.")
        stopping = threading.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda *_: stopping.set())
        with Services(home, lock, flags) as services:
            click.echo(f"listening on {services.address}")
            say(f"The owner's token and the logs are in {home.path}. Press Ctrl-C to stop.")
            while not stopping.wait(0.2):
                services.restart_dead()


@click.command()
@connection_options
def health() -> None:
    """Check that a service is up. That is the one at --server, or else the local analyzer."""
    from grpc_health.v1 import health_pb2, health_pb2_grpc

    session = remote_session()
    if session is None:
        address = Home.at(setting("home")).announced()
        if address is None:
            raise ApexError("No analyzer is serving this home. Start one with `apex serve`.")
        session = Session(address, None)
    link = session.link()
    check = health_pb2_grpc.HealthStub(link.channel).Check  # type: ignore[attr-defined]
    reply = link.call(check, health_pb2.HealthCheckRequest(), 5)
    if reply.status != health_pb2.HealthCheckResponse.SERVING:
        raise ApexError("The service is stopping.")
    click.echo("serving")
