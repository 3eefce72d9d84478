"""PostgreSQL and Spark, started for real on loopback. `.ci/engines` installs them."""

import os
import secrets
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psycopg

from tests.harness import free_port

PASSWORD_ENV = "TEST_READER_PASSWORD"
PASSWORD = f"{secrets.token_hex(8)} 'ü@/"


class Postgres(NamedTuple):
    url: str  # as a role that needs the password, and that could write
    admin: psycopg.Connection


class Spark(NamedTuple):
    url: str
    admin: object  # a session that may write


def _wait_until(is_ready, process, log):
    end = time.monotonic() + 240
    while not is_ready():
        if process.poll() is not None or time.monotonic() > end:
            raise RuntimeError(f"{process.args[0]} did not start:\n{log.read_text()[-4000:]}")
        time.sleep(0.2)


@contextmanager
def postgres():
    """Start a server with awkward defaults: a linguistic collation, a far zone, rounded floats."""
    programs, port = Path(os.environ["POSTGRES_BIN"]), free_port()
    user = "postgres" if os.geteuid() == 0 else None  # it refuses to run as root
    with tempfile.TemporaryDirectory(prefix="apex-postgres-") as name:
        folder, log = Path(name), Path(name, "log")
        if user:
            shutil.chown(folder, user)
        create = [programs / "initdb", "--no-sync", "--encoding=UTF8", "--locale=C", "-U", "admin"]
        create += ["--locale-provider=icu", "--icu-locale=de", "--auth-local=trust"]
        create += ["--auth-host=scram-sha-256", "data"]
        subprocess.run(create, user=user, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        settings = {
            "listen_addresses": "127.0.0.1",
            "port": port,
            "unix_socket_directories": folder,
            "fsync": "off",
            "timezone": "Pacific/Chatham",
            "extra_float_digits": -3,
            "standard_conforming_strings": "off",
        }
        command = [programs / "postgres", "-D", "data"]
        command += [f"--{setting}={value}" for setting, value in settings.items()]
        with log.open("w") as errors:
            process = subprocess.Popen(command, user=user, cwd=folder, stderr=errors)
        try:
            _wait_until(lambda: "ready to accept" in log.read_text(), process, log)
            place = {"host": name, "port": port, "user": "admin", "dbname": "postgres"}
            with psycopg.connect(**place, autocommit=True) as admin:
                role = "CREATE ROLE reader LOGIN IN ROLE pg_read_all_data, pg_write_all_data"
                admin.execute(psycopg.sql.SQL(role + " PASSWORD {}").format(PASSWORD))
                yield Postgres(f"postgresql://reader@127.0.0.1:{port}/postgres", admin)
        finally:
            process.send_signal(signal.SIGINT)
            process.wait()


@contextmanager
def spark():
    """A Spark Connect server with two executor processes, ANSI errors and a far time zone."""
    # If imported in a parallel test worker, this module assumes it is in a doctest and exits.
    from pyspark.sql.connect.session import SparkSession

    home, port = Path(os.environ["SPARK_HOME"]), free_port()
    with tempfile.TemporaryDirectory(prefix="apex-spark-") as name:
        # Runs are short, so the optimising compiler would only take the processor from them.
        java = f"-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -Djava.io.tmpdir={name}"
        settings = {
            "connect.grpc.binding.address": "127.0.0.1",
            "connect.grpc.binding.port": port,
            "driver.extraJavaOptions": java,
            "executor.extraJavaOptions": java,
            "scheduler.minRegisteredResourcesRatio": 1,
            "cores.max": 2,
            "sql.ansi.enabled": "true",
            "sql.session.timeZone": "Pacific/Chatham",
            "sql.shuffle.partitions": 2,
            "ui.enabled": "false",
        }
        command = [home / "bin/spark-submit", "--master", "local-cluster[2,1,1024]"]
        command += ["--class", "org.apache.spark.sql.connect.service.SparkConnectServer"]
        for setting, value in settings.items():
            command += ["--conf", f"spark.{setting}={value}"]
        variables = {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_SCALA_VERSION": "2.13"}
        log = Path(name, "log")
        with log.open("w") as output:
            process = subprocess.Popen(
                command,
                cwd=name,
                env=os.environ | variables,
                stdout=output,
                stderr=output,
                start_new_session=True,
            )
        try:
            _wait_until(lambda: "Spark Connect server started" in log.read_text(), process, log)
            url = f"sc://127.0.0.1:{port}"
            admin = SparkSession(url)
            try:
                yield Spark(url, admin)
            finally:
                admin.stop()
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
