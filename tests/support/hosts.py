"""Hosts on one machine: each has namespaces of its own, and a link to a private switch.

Nothing is added to the machine's own network, and the hosts have no route beyond the switch. The
namespaces have no names. Each is held by a process that ends with the test, however that ends.
"""

import ctypes
import os
import signal
import socket
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil

_CLONE_NEWNET = 0x40000000

# The shell starts a watcher, which kills the process group when standard input closes.
_EXIT_WITH_TEST = 'exec 3<&0; (read -r _ <&3; kill -KILL 0) & exec "$@"'


class Host:
    """A network stack, a host name and a table of mounts. `prefix` runs a command on it."""

    def __init__(self, stack, name, address, folder):
        self.name, self.address, self._stack, self._folder = name, address, stack, folder
        command = ["unshare", "--net", "--uts", "--mount", "sh", "-c", "echo; exec cat"]
        holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        stack.enter_context(holder)
        # Until it answers, its namespaces are still the machine's own.
        assert holder.stdout.readline(), "cannot make namespaces"
        self.pid = holder.pid
        self.prefix = ["nsenter", f"--target={self.pid}", "--net", "--uts", "--mount"]
        self.run("hostname", name)
        self.run("ip", "link", "set", "lo", "up")

    def run(self, *command):
        subprocess.run([*self.prefix, *map(str, command)], check=True)

    def start(self, name, *command, **variables):
        """Start a server that logs to HOST-NAME.log, and return its process."""
        with (self._folder / f"{self.name}-{name}.log").open("ab") as log:
            server = subprocess.Popen(
                [*self.prefix, "sh", "-c", _EXIT_WITH_TEST, "sh", *map(str, command)],
                env=os.environ | {key: str(value) for key, value in variables.items()},
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        self._stack.enter_context(server)
        return psutil.Process(server.pid)

    def socket(self):
        """A TCP socket in this host's network. A thread of its own goes there to make it."""

        def make():
            with Path(f"/proc/{self.pid}/ns/net").open("rb") as network:
                assert ctypes.CDLL(None).setns(network.fileno(), _CLONE_NEWNET) == 0
            return socket.socket()

        with ThreadPoolExecutor(1) as thread:
            return thread.submit(make).result()


class Network(ExitStack):
    """A switch and its hosts. Leaving its block ends all that was started on them."""

    def __init__(self, folder):
        super().__init__()
        self._folder, self._names = folder, folder / "hosts"
        self._names.write_text("127.0.0.1 localhost\n")
        self._switch = Host(self, "switch", None, folder)
        self._switch.run("ip", "link", "add", "name", "switch", "up", "type", "bridge")
        self._hosts = 0

    def add_host(self, name):
        self._hosts += 1
        host = Host(self, name, f"192.0.2.{self._hosts}", self._folder)
        with self._names.open("a") as names:
            print(host.address, name, file=names)
        host.run("mount", "--bind", self._names, "/etc/hosts")
        peer = "peer", "name", "eth0", "netns", host.pid
        self._switch.run("ip", "link", "add", "name", name, "up", "type", "veth", *peer)
        host.run("ip", "address", "add", f"{host.address}/24", "dev", "eth0")
        host.run("ip", "link", "set", "eth0", "up")
        self.connect(host)
        return host

    def connect(self, host):
        self._switch.run("ip", "link", "set", "dev", host.name, "master", "switch")

    def cut_off(self, host):
        """Its packets vanish, and no connection is closed or refused."""
        self._switch.run("ip", "link", "set", "dev", host.name, "nomaster")

    def lend(self, port, host):
        """Let the host reach this port of the machine's loopback, on its own loopback."""
        self._forward(host.socket(), port, socket.socket, port)

    def publish(self, host, port):
        """Return an address on the machine's loopback that leads to this port of the host's."""
        return f"127.0.0.1:{self._forward(socket.socket(), 0, host.socket, port)}"

    def _forward(self, listener, port, make_socket, to_port):
        def accept():
            with suppress(OSError):
                while True:
                    _in_background(join, listener.accept()[0])

        def join(near):
            with near, make_socket() as far, suppress(OSError):
                far.connect(("127.0.0.1", to_port))
                answers = _in_background(_copy, far, near)
                _copy(near, far)
                answers.join()

        self.enter_context(listener)
        listener.bind(("127.0.0.1", port))
        listener.listen()
        self.callback(listener.shutdown, socket.SHUT_RDWR)  # Closing would not wake `accept`.
        _in_background(accept)
        return listener.getsockname()[1]


def kill(server):
    """Kill a process that `Host.start` returned, with its group."""
    os.killpg(server.pid, signal.SIGKILL)


def _copy(source, target):
    target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    with suppress(OSError):
        while data := source.recv(1 << 16):
            target.sendall(data)
    with suppress(OSError):
        target.shutdown(socket.SHUT_WR)


def _in_background(work, *arguments):
    thread = threading.Thread(target=work, args=arguments, daemon=True)
    thread.start()
    return thread
